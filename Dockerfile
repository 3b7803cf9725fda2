# Any Debian-like image with Python 3.11 and its venv module.
ARG BASE=docker.io/library/python:3.11-slim

FROM ${BASE} AS runtime
# Numba keys its cache on the processor, so code compiled for the build machine's would be of no use on another.
ENV PATH=/opt/coupled-scheduler/bin:/usr/local/bin:/usr/bin:/bin \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/tmp/compiled \
    PYTHONUNBUFFERED=1

FROM runtime AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_CONSTRAINT=/source/constraints.txt
# More optional dependencies than `devices`, by the names of their extras: msk.
ARG EXTRAS=""
WORKDIR /source
# The dependencies have a layer of their own, which outlives changes to the code.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/coupled-scheduler \
 && python3 -c 'import sys, tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; print(*sum((p["optional-dependencies"][e] for e in sys.argv[1:]), p["dependencies"]), sep="\n")' devices ${EXTRAS} > required.txt \
 && pip install --quiet --only-binary :all: --requirement required.txt
COPY README.md LICENSE ./
COPY scheduler_plugin scheduler_plugin
COPY image /opt/coupled-scheduler/image
RUN pip install --quiet --no-deps . \
 && pip uninstall --quiet --yes pip setuptools \
 && NUMBA_CACHE_DIR=/opt/coupled-scheduler/compiled python3 /opt/coupled-scheduler/image/warm_up.py \
 && chmod -R a+rX /opt/coupled-scheduler/compiled /opt/coupled-scheduler/image

FROM runtime
LABEL org.opencontainers.image.title=coupled-scheduler org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /opt/coupled-scheduler /opt/coupled-scheduler
USER 65532:65532
EXPOSE 8471
ENTRYPOINT ["/bin/sh", "/opt/coupled-scheduler/image/start.sh"]
CMD ["run"]

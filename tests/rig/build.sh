#!/usr/bin/env bash
# Builds the servers that the integration tests run, once, into a cache outside the checkout.
#   build.sh [kafka] [kubernetes] [kubemark] [csi] [helm] [jobset] [kuberay]   (all by default)
#   build.sh where                                                             prints the cache directories as JSON
# Needs Maven with Java 17 or later for Kafka, and Go for the rest. With RIG_VERBOSE set, Go lists each package that it compiles.
set -euo pipefail

KUBERNETES=1.37.2
PROVISIONER=6.3.0
HELM=4.3.2
KAFKA=4.3.2
JOBSET=0.12.0
KUBERAY=1.5.1
CONTROLLER_RUNTIME=0.25.3  # the one that goes with this Kubernetes

driver=$(cd "$(dirname "$0")" && pwd)/csi_driver.go
cache=${RIG_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/coupled-scheduler-rig}
kubernetes_dir=${RIG_KUBERNETES_DIR:-$cache/kubernetes-$KUBERNETES}
kubemark_dir=${RIG_KUBEMARK_DIR:-$cache/kubemark-$KUBERNETES}
csi_dir=${RIG_CSI_DIR:-$cache/csi-$PROVISIONER-$(cksum < "$driver" | cut -d ' ' -f 1)}
helm_dir=${RIG_HELM_DIR:-$cache/helm-$HELM}
kafka_dir=${RIG_KAFKA_DIR:-$cache/kafka-$KAFKA}
jobset_dir=${RIG_JOBSET_DIR:-$cache/jobset-$JOBSET}
kuberay_dir=${RIG_KUBERAY_DIR:-$cache/kuberay-$KUBERAY}

programs=(kube-apiserver kube-controller-manager kube-scheduler kubectl)

# Every part that uses Kubernetes' packages starts from this module, so that Go compiles each package once.
kubernetes_module() {
  local upstream module program
  go mod init rig
  upstream=$(go mod download -json "k8s.io/kubernetes@v$KUBERNETES" | sed -n 's/.*"GoMod": "\(.*\)".*/\1/p')
  go mod edit -require "k8s.io/kubernetes@v$KUBERNETES" -tool go.etcd.io/etcd/server/v3
  # Upstream points these at its own tree, which a module download does not hold.
  for module in $(awk '/=> \.\/staging/ {print $1}' "$upstream"); do
    go mod edit -replace "$module=$module@v0.${KUBERNETES#1.}"
  done
  for program in "${programs[@]}" "$@"; do go mod edit -tool "k8s.io/kubernetes/cmd/$program"; done
  go mod tidy
}

compile() {
  local name=$1 package=$2 minor=${KUBERNETES#1.} version=k8s.io/component-base/version
  local flags="-s -w -X $version.gitVersion=v$KUBERNETES -X $version.gitMajor=1 -X $version.gitMinor=${minor%.*}"
  echo "rig: compiling $name" >&2
  go build ${RIG_VERBOSE:+-v} -trimpath -ldflags "$flags" -o "out/$name" "$package"
}

build_kubernetes() {
  local program
  kubernetes_module
  compile etcd go.etcd.io/etcd/server/v3
  for program in "${programs[@]}"; do compile "$program" "k8s.io/kubernetes/cmd/$program"; done
}

build_kubemark() {
  kubernetes_module kubemark
  compile kubemark k8s.io/kubernetes/cmd/kubemark
}

versions() {
  go list -m -f '{{if not (or .Main .Replace)}}{{.Path}} {{.Version}}{{end}}' all | LC_ALL=C sort
}

# Kubernetes' module, changed by the arguments to `go mod edit`. Libraries stay at Kubernetes' versions even where
# the newcomer asks for later ones, with which most of Kubernetes would be compiled again.
kubernetes_module_with() {
  local edits
  kubernetes_module
  versions > shared
  go mod edit "$@"
  while true; do
    go mod tidy
    edits=$(versions | LC_ALL=C join shared - | awk '$2 != $3 {print "-exclude=" $1 "@" $3, "-require=" $1 "@" $2}')
    [ -n "$edits" ] || break
    go mod edit $edits
  done
}

build_csi() {
  local sidecar=github.com/kubernetes-csi/external-provisioner/v6
  cp "$driver" .
  kubernetes_module_with -require "$sidecar@v$PROVISIONER" -tool "$sidecar/cmd/csi-provisioner"
  # One line does not compile with this client-go. It runs only against an API server older than 1.24.
  cp -R --no-preserve=mode "$(go list -f '{{.Dir}}' "$sidecar/cmd/csi-provisioner")" sidecar
  sed -i '/cInformer = capacity.NewV1beta1InformerBridge/d' sidecar/csi-provisioner.go
  compile csi-provisioner ./sidecar
  compile csi-driver .
}

module_dir() {
  go list -m -f '{{.Dir}}' "$1"
}

operator_module() {
  kubernetes_module_with -require "$1@v$2" -tool "$1" -require "sigs.k8s.io/controller-runtime@v$CONTROLLER_RUNTIME"
  mkdir -p out/crds
}

build_jobset() {
  local operator=sigs.k8s.io/jobset config
  operator_module "$operator" "$JOBSET"
  compile jobset "$operator"
  config=$(module_dir "$operator")/config/components
  cp --no-preserve=mode "$config"/crd/bases/*.yaml out/crds
  cp --no-preserve=mode "$config/webhook/manifests.yaml" out/webhooks.yaml
}

build_kuberay() {
  local operator=github.com/ray-project/kuberay/ray-operator
  operator_module "$operator" "$KUBERAY"
  # Its validating webhook, which is off by default, does not compile with this controller-runtime.
  sed '/ray-operator\/pkg\/webhooks/d; /"ENABLE_WEBHOOKS"/,/^\t}/d' "$(module_dir "$operator")/main.go" > main.go
  compile kuberay .
  cp --no-preserve=mode "$(module_dir "$operator")"/config/crd/bases/*.yaml out/crds
  cp --no-preserve=mode "$(module_dir sigs.k8s.io/scheduler-plugins)"/config/crd/bases/*_podgroups.yaml out/crds
}

build_helm() {
  go mod init rig
  go get -tool "helm.sh/helm/v4/cmd/helm@v$HELM"
  go build -trimpath -ldflags "-s -w -X helm.sh/helm/v4/internal/version.version=v$HELM" -o out/helm helm.sh/helm/v4/cmd/helm
}

build_kafka() {
  cat > pom.xml <<POM
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>rig</groupId><artifactId>rig</artifactId><version>1</version>
  <dependencies>
    <dependency><groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>$KAFKA</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version></dependency>
  </dependencies>
</project>
POM
  mvn --batch-mode --quiet dependency:copy-dependencies -DoutputDirectory=out
}

ensure() {
  local part=$1 target=$2 tool=$3
  [ -d "$target" ] && return
  if ! command -v "$tool" > /dev/null; then
    echo "rig: cannot build $part without $tool; the tests that need it will be skipped" >&2
    return
  fi
  echo "rig: building $part into $target (once)" >&2
  mkdir -p "$(dirname "$target")"
  work=$(mktemp -d "$target.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  (cd "$work" && export CGO_ENABLED=0 && "build_$part")
  # The directory appears whole or not at all, so an interrupted build is never taken for a finished one.
  mv "$work/out" "$target"
  rm -rf "$work"
}

[ $# -gt 0 ] || set -- kafka kubernetes kubemark csi helm jobset kuberay
for part in "$@"; do
  case $part in
    kubernetes) ensure kubernetes "$kubernetes_dir" go ;;
    kubemark) ensure kubemark "$kubemark_dir" go ;;
    csi) ensure csi "$csi_dir" go ;;
    helm) ensure helm "$helm_dir" go ;;
    jobset) ensure jobset "$jobset_dir" go ;;
    kuberay) ensure kuberay "$kuberay_dir" go ;;
    kafka) ensure kafka "$kafka_dir" mvn ;;
    where)
      printf '{"kubernetes": "%s", "kubemark": "%s", "csi": "%s", "helm": "%s", "kafka": "%s", ' \
        "$kubernetes_dir" "$kubemark_dir" "$csi_dir" "$helm_dir" "$kafka_dir"
      printf '"jobset": "%s", "kuberay": "%s"}\n' "$jobset_dir" "$kuberay_dir"
      ;;
    *) echo "rig: unknown part '$part'" >&2; exit 2 ;;
  esac
done

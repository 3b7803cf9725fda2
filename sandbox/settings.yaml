# The sandbox's scheduler. Changes apply from its next start; see docs/configuration.md.
# What Helm values have under `config` goes at the top level here.
permissions:
  namespaces: [default, speech, vision]
queue: {order: fair}
maxWait: 2h
tenants:
  speech: {weight: 1}
  vision: {weight: 2}

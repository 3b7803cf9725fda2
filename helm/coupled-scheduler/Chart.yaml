apiVersion: v2
name: coupled-scheduler
description: A Kubernetes scheduler that takes requests from Kafka and places compute and storage together
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.29.0-0"
keywords: [scheduler, kafka, storage]
annotations:
  artifacthub.io/license: Apache-2.0

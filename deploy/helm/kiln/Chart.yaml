apiVersion: v2
name: kiln
description: A remote cache, remote execution, a web UI for builds, and CI runners for Bazel
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"

#!/usr/bin/env bash
# Runs the Jobs one after the other, and stops at the first that fails. Run it again to resume.
# Usage: run.sh [KUSTOMIZATION], by default the folder that holds this script.
set -euo pipefail
manifests=$(kubectl kustomize "${1:-$(dirname "$0")}")

kubectl apply --selector '!cropcubes/step' --filename - <<<"$manifests"
for step in $(sed -n 's|^ *cropcubes/step: ||p' <<<"$manifests" | sort -nu); do
    selector="cropcubes/step=$step"
    # A Job cannot be changed or restarted. Finished work is in the output, not in the Job.
    kubectl delete job --selector "$selector" --cascade=foreground
    kubectl apply --selector "$selector" --filename - <<<"$manifests"
    while true; do
        state=$(kubectl get job --selector "$selector" \
            --output 'jsonpath={.items[0].status.conditions[?(@.status=="True")].type}')
        case " $state " in
            *" Complete "*) break ;;
            *" Failed "*) echo "Step $step failed: see its pods' logs." >&2; exit 1 ;;
        esac
        sleep 5
    done
done

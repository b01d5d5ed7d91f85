# A morning's work at three data centres. Every task is simulated: it sleeps for its duration.
# The long jobs were submitted first, so first-come-first-served makes the short ones wait.
clusters:
  - {name: eu, machines: 6}
  - {name: us, speeds: [2, 2, 1, 1]}
  - {name: asia, machines: 3}

jobs:
  - name: reindex-search
    subjobs:
      - {cluster: eu, tasks: [{duration: 40s, count: 18}]}
      - {cluster: us, tasks: [{duration: 40s, count: 6}]}
      - {cluster: asia, tasks: [{duration: 30s, count: 3}]}
  - name: retrain-ranker
    weight: 2
    subjobs:
      - {cluster: us, tasks: [{duration: 1m, count: 10}]}
      - {cluster: eu, tasks: [{duration: 20s, count: 6}]}
  - name: compact-logs
    subjobs:
      - {cluster: asia, tasks: [{duration: 25s, count: 12}]}
      - {cluster: eu, tasks: [{duration: 15s, count: 6}]}
  - name: billing-export
    weight: 5
    subjobs:
      - {cluster: eu, tasks: [18, 12, 12, 9]}
      - {cluster: us, tasks: [30, 22, 14, 10]}
      - {cluster: asia, tasks: [12, 8]}
  - name: thumbnails
    weight: 2
    subjobs:
      - {cluster: eu, tasks: [{duration: 3, count: 30}]}
      - {cluster: asia, tasks: [{duration: 3, count: 15}]}
  - name: fraud-check
    weight: 10
    subjobs:
      - {cluster: eu, tasks: [6, 5, 5]}
      - {cluster: us, tasks: [12, 8, 6]}
      - {cluster: asia, tasks: [7]}
  - name: sales-report
    weight: 4
    subjobs:
      - {cluster: us, tasks: [{duration: 8, count: 8}]}
      - {cluster: asia, tasks: [10, 10, 4]}
  - name: cache-warmup
    weight: 3
    subjobs:
      - {cluster: eu, tasks: [{duration: 4, count: 6}]}
      - {cluster: us, tasks: [{duration: 4, count: 6}]}
      - {cluster: asia, tasks: [{duration: 4, count: 3}]}

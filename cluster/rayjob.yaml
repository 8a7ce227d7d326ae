# Needs KubeRay 1.6 or later. Build cluster/Dockerfile, put its name in both `image` fields, then:
#   kubectl apply -f cluster/rayjob.yaml
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distmc-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distmc
spec:
  entrypoint: >-
    distmc integrate /home/ray/model.py:f --lower 0 --upper 1 --dim 6 --rtol 1e-4 --seed 1 --min-round 512
    --address auto --checkpoint /runs/run.ckpt --out /runs/result.parquet
  shutdownAfterJobFinishes: true
  # Each retry gets a new cluster, and continues from the checkpoint.
  backoffLimit: 3
  rayClusterSpec:
    rayVersion: "2.61.0"
    # distmc asks it for as many workers as a round can use, and keeps them between rounds.
    enableInTreeAutoscaling: true
    # The operator makes the token, and keeps it in a Secret.
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # A task that runs out of memory here could end the cluster.
      template:
        spec:
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
          containers:
            - name: ray-head
              image: registry.example/distmc:1
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              # Only the driver touches the checkpoint, and it runs on the head.
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim:
                claimName: distmc-runs
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            securityContext:
              runAsNonRoot: true
            containers:
              - name: ray-worker
                image: registry.example/distmc:1
                resources:
                  requests: {cpu: "4", memory: 4Gi}
                  limits: {cpu: "4", memory: 4Gi}

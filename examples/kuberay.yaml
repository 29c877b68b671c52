# A sweep as a KubeRay RayJob: `kubectl apply -f examples/kuberay.yaml`. See docs/clusters.md.
#
# The image is yours: Ray 2.61.0 with its default extra, and this project installed with constraints.txt.
# The secret holds the AWS_* variables that may write to the bucket. KubeRay must be 1.6 or newer.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: jpobench
spec:
  entrypoint: jpobench run paper --address auto --out s3://CHANGE-ME/paper --patience 1800
  backoffLimit: 3  # a new attempt resumes from the bucket
  shutdownAfterJobFinishes: true
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: &image registry.example.com/CHANGE-ME/jpobench:0.2.0
          env: &env
            - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
  rayClusterSpec:
    rayVersion: "2.61.0"
    # The operator makes the token and gives it to every container, its own init container included. It also sends
    # it when it polls the job, which it would not do with a token from a secret of ours.
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    autoscalerOptions:
      idleTimeoutSeconds: 300
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0"}  # the driver runs here, and no cell does
      template:
        spec:
          containers:
            - name: head
              image: *image
              env: *env
              envFrom:
                - secretRef: {name: jpobench}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: gpu
        # One worker is up from the start, which is how the driver learns that there are GPUs.
        replicas: 1
        minReplicas: 1
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *env
                resources:
                  requests: {cpu: "16", memory: 64Gi, nvidia.com/gpu: "4"}
                  limits: {cpu: "16", memory: 64Gi, nvidia.com/gpu: "4"}

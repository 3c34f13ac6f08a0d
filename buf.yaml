version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENT_SERVICE
    - COMMENT_RPC
    - COMMENT_MESSAGE
  # The health protocol's names are fixed by gRPC.
  ignore:
    - proto/grpc
breaking:
  use:
    - FILE

version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENT_SERVICE
    - COMMENT_RPC
    - COMMENT_MESSAGE
  # The names of the health and reflection protocols are fixed by gRPC.
  ignore:
    - proto/grpc
breaking:
  use:
    - FILE

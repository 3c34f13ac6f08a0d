version: v2
clean: true
plugins:
  - local: protoc-gen-ts_proto
    out: packages/protocol/generated
    opt:
      - outputServices=grpc-js
      - oneof=unions-value
      - importSuffix=.js
      - outputJsonMethods=false
      - outputPartialMethods=false
      - comments=false
      - annotateFilesWithVersion=false
      - exportCommonSymbols=false
      - esModuleInterop=true
      - useReadonlyTypes=true
      - removeEnumPrefix=true
      - unrecognizedEnum=false

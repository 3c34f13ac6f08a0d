// Lets grpcurl and the like find the services by themselves. @grpc/reflection gives files that such tools cannot link.
import { createFileRegistry, type FileRegistry, fromBinary, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { type Server, status } from '@grpc/grpc-js';
import { DESCRIPTORS } from '../../../protocol/generated/descriptors.js';
import {
  type ServerReflectionRequest,
  type ServerReflectionResponse,
  type ServerReflectionServer,
  ServerReflectionService,
} from '../../../protocol/generated/grpc/reflection/v1/reflection.js';

export function addReflectionService(server: Server): void {
  let registry: FileRegistry | undefined;
  const handlers: ServerReflectionServer = {
    serverReflectionInfo(call) {
      const files = (registry ??= createFileRegistry(
        fromBinary(FileDescriptorSetSchema, Buffer.from(DESCRIPTORS, 'base64')),
      ));
      call.on('end', () => call.end());
      call.on('data', (request: ServerReflectionRequest) => {
        // A client that reads no answers gets no more of them.
        if (!call.write({ messageResponse: answer(request, files) })) call.pause().once('drain', () => call.resume());
      });
    },
  };
  const method = ServerReflectionService.serverReflectionInfo;
  // Older clients know it by its earlier name.
  for (const path of [method.path, method.path.replace('.v1.', '.v1alpha.')]) {
    server.addService({ serverReflectionInfo: { ...method, path } }, handlers);
  }
}

function answer(
  { messageRequest }: ServerReflectionRequest,
  registry: FileRegistry,
): ServerReflectionResponse['messageResponse'] {
  const { $case, value: name = '' } = messageRequest ?? {};
  if ($case === 'listServices') {
    const service = [...registry].flatMap(({ kind, typeName }) => (kind === 'service' ? { name: typeName } : []));
    return { $case: 'listServicesResponse', value: { service } };
  }
  // A method or a field is in the file of its parent.
  const type = registry.get(name) ?? registry.get(name.slice(0, name.lastIndexOf('.')));
  const file = $case === 'fileByFilename' ? registry.getFile(name) : type?.file;
  if (!file)
    return {
      $case: 'errorResponse',
      value: { errorCode: status.NOT_FOUND, errorMessage: 'There is no such file or symbol.' },
    };
  const fileDescriptorProto = [file, ...file.dependencies].map(({ proto }) =>
    toBinary(FileDescriptorProtoSchema, proto),
  );
  return { $case: 'fileDescriptorResponse', value: { fileDescriptorProto } };
}

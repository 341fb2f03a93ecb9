import { createRegistry, type DescFile, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import { Code } from '../../lib/errors.ts';
import {
  OlderServerReflection,
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from '../../protocol/proto/reflection.ts';
import { defineService, type RpcService } from './service.ts';

type Response = MessageInitShape<typeof ServerReflectionResponseSchema>;
type MessageResponse = Response['messageResponse'];

const NOT_FOUND: MessageResponse = {
  case: 'errorResponse',
  value: { errorCode: Code.NOT_FOUND, errorMessage: 'this server has no such file, symbol or extension' },
};

/** Creates the v1 and v1alpha reflection services, which describe `services` to clients that have no proto files. */
export function createReflectionServices(services: readonly RpcService[]): RpcService[] {
  const descriptors = [...services.map(({ descriptor }) => descriptor), ServerReflection, OlderServerReflection];
  const files = [...collectImports(descriptors.map(({ file }) => file))];
  const types = createRegistry(...files);

  const findFileBySymbol = (symbol: string): DescFile | undefined => {
    // The registry does not index methods, so a symbol may also have to be looked up as SERVICE.METHOD.
    const [, service = '', method] = /^(.*)\.(\w+)$/.exec(symbol) ?? [];
    const owner = types.getService(service);
    return types.get(symbol)?.file ?? (owner?.methods.some(({ name }) => name === method) ? owner.file : undefined);
  };

  const respond = ({ messageRequest: query }: ServerReflectionRequest): MessageResponse => {
    switch (query.case) {
      case 'listServices':
        return {
          case: 'listServicesResponse',
          value: { service: descriptors.map(({ typeName }) => ({ name: typeName })) },
        };
      case 'fileByFilename':
        return describeFile(files.find(({ proto }) => proto.name === query.value));
      case 'fileContainingSymbol':
        return describeFile(findFileBySymbol(query.value));
      case 'fileContainingExtension': {
        const extended = types.getMessage(query.value.containingType);
        return describeFile(extended && types.getExtensionFor(extended, query.value.extensionNumber)?.file);
      }
      case 'allExtensionNumbersOfType': {
        if (!types.getMessage(query.value)) return NOT_FOUND;
        const extensionNumber = [...types].flatMap((type) =>
          type.kind === 'extension' && type.extendee.typeName === query.value ? type.number : [],
        );
        return { case: 'allExtensionNumbersResponse', value: { baseTypeName: query.value, extensionNumber } };
      }
      default:
        return NOT_FOUND;
    }
  };

  async function* serverReflectionInfo(requests: AsyncIterable<ServerReflectionRequest>): AsyncGenerator<Response> {
    for await (const request of requests) {
      yield { validHost: request.host, originalRequest: request, messageResponse: respond(request) };
    }
  }

  return [
    defineService(ServerReflection, { serverReflectionInfo }),
    defineService(OlderServerReflection, { serverReflectionInfo }),
  ];
}

function describeFile(file: DescFile | undefined): MessageResponse {
  if (!file) return NOT_FOUND;
  const fileDescriptorProto = [...collectImports([file])].map(({ proto }) =>
    toBinary(FileDescriptorProtoSchema, proto),
  );
  return { case: 'fileDescriptorResponse', value: { fileDescriptorProto } };
}

/** Returns `roots` and their transitive imports. Iterating over a set also visits what is added along the way. */
function collectImports(roots: readonly DescFile[]): Set<DescFile> {
  const files = new Set(roots);
  for (const file of files) for (const imported of file.dependencies) files.add(imported);
  return files;
}

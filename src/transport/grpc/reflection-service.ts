import { createRegistry, type DescFile, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import { Code } from '../../lib/errors.ts';
import {
  OlderServerReflection,
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from '../../protocol/proto/reflection.ts';
import { defineService, type Service } from './service.ts';

type Response = MessageInitShape<typeof ServerReflectionResponseSchema>;
type Answer = Response['messageResponse'];

const UNKNOWN: Answer = {
  case: 'errorResponse',
  value: { errorCode: Code.NOT_FOUND, errorMessage: 'it is not known' },
};

/** Describes `services`, and itself, to clients that have no proto files. */
export function reflectionServices(services: readonly Service[]): Service[] {
  const descriptors = [...services.map(({ descriptor }) => descriptor), ServerReflection, OlderServerReflection];
  const files = [...withImports(descriptors.map(({ file }) => file))];
  const types = createRegistry(...files);

  const fileOf = (symbol: string): DescFile | undefined => {
    const [, service = '', method] = /^(.*)\.(\w+)$/.exec(symbol) ?? [];
    const owner = types.getService(service);
    return types.get(symbol)?.file ?? (owner?.methods.some(({ name }) => name === method) ? owner.file : undefined);
  };

  const answer = ({ messageRequest: asked }: ServerReflectionRequest): Answer => {
    switch (asked.case) {
      case 'listServices':
        return {
          case: 'listServicesResponse',
          value: { service: descriptors.map((each) => ({ name: each.typeName })) },
        };
      case 'fileByFilename':
        return describe(files.find(({ proto }) => proto.name === asked.value));
      case 'fileContainingSymbol':
        return describe(fileOf(asked.value));
      case 'fileContainingExtension': {
        const extended = types.getMessage(asked.value.containingType);
        return describe(extended && types.getExtensionFor(extended, asked.value.extensionNumber)?.file);
      }
      case 'allExtensionNumbersOfType': {
        if (!types.getMessage(asked.value)) return UNKNOWN;
        const extensionNumber = [...types].flatMap((type) =>
          type.kind === 'extension' && type.extendee.typeName === asked.value ? type.number : [],
        );
        return { case: 'allExtensionNumbersResponse', value: { baseTypeName: asked.value, extensionNumber } };
      }
      default:
        return UNKNOWN;
    }
  };

  async function* serverReflectionInfo(requests: AsyncIterable<ServerReflectionRequest>): AsyncGenerator<Response> {
    for await (const request of requests) {
      yield { validHost: request.host, originalRequest: request, messageResponse: answer(request) };
    }
  }

  return [
    defineService(ServerReflection, { serverReflectionInfo }),
    defineService(OlderServerReflection, { serverReflectionInfo }),
  ];
}

function describe(file: DescFile | undefined): Answer {
  if (!file) return UNKNOWN;
  const fileDescriptorProto = [...withImports([file])].map(({ proto }) => toBinary(FileDescriptorProtoSchema, proto));
  return { case: 'fileDescriptorResponse', value: { fileDescriptorProto } };
}

function withImports(roots: readonly DescFile[]): Set<DescFile> {
  const files = new Set(roots);
  for (const file of files) for (const imported of file.dependencies) files.add(imported);
  return files;
}

import { create, type DescMessage, type DescMethod, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { asBuffer } from '../../lib/bytes.ts';
import { decodeMessage } from './messages.ts';

/** An encoded message, in parts so that the blobs in it need not be copied. */
export type EncodedMessage = readonly Uint8Array[];

/** Turns one method's requests into what its handler takes, and what the handler returns into replies. */
export interface Codec<Request, Reply> {
  /** Throws INVALID_ARGUMENT for a malformed request. The result may keep views of `bytes`. */
  decode(bytes: Buffer): Request;
  encode(reply: Reply): EncodedMessage;
}

export function encodeMessage<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): Buffer {
  return asBuffer(toBinary(schema, create(schema, message)));
}

/** Returns the codec whose requests and replies are the library's messages. All but the cache's busiest methods use it. */
export function createMessageCodec({ input, output }: DescMethod): Codec<unknown, unknown> {
  return {
    decode: (bytes) => decodeMessage(input, bytes, 'request'),
    encode: (reply) => [encodeMessage(output, reply as MessageInitShape<DescMessage>)],
  };
}

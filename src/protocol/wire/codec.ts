import {
  create,
  type DescMessage,
  type DescMethod,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from '@bufbuild/protobuf';
import { asBuffer } from '../../lib/bytes.ts';
import { decodeMessage } from './messages.ts';

/** An encoded message as a list of buffers, so that the blobs in it need not be copied. */
export type EncodedMessage = readonly Uint8Array[];

/** Decodes one method's requests into the values that its handler takes, and encodes the handler's replies. */
export interface Codec<Request, Reply> {
  /** Throws INVALID_ARGUMENT for a malformed request. The result may keep views of `bytes`. */
  decode(bytes: Buffer): Request;
  encode(reply: Reply): EncodedMessage;
}

export function encodeMessage<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): Buffer {
  return asBuffer(toBinary(schema, create(schema, message)));
}

/** Returns a codec that uses protobuf-es messages. The cache's busiest methods have hand-written codecs instead. */
export function createMessageCodec({ input, output }: DescMethod): Codec<unknown, unknown> {
  return {
    decode: (bytes) => decodeMessage(input, bytes, 'request'),
    encode: (reply) => [encodeMessage(output, reply as MessageInitShape<DescMessage>)],
  };
}

/** Returns a codec for a handler that encodes its own replies. */
export function createEncodedReplyCodec<Input extends DescMessage>(
  input: Input,
): Codec<MessageShape<Input>, Uint8Array> {
  return { decode: (bytes) => decodeMessage(input, bytes, 'request'), encode: (reply) => [reply] };
}

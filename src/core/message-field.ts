import { WireType } from '@bufbuild/protobuf/wire';

const NOTHING = Buffer.alloc(0);

/**
 * One text, bytes or message field of an encoded message, or nothing if that is absent or the message is malformed.
 * It is for fields that every call reads, where making the library's reader costs more than the search.
 */
export function fieldOf(message: Uint8Array, number: number): Uint8Array {
  let at = 0;
  const varint = (): number => {
    let value = 0;
    for (let scale = 1; at < message.length; scale *= 128) {
      const byte = message[at++] as number;
      value += (byte & 127) * scale;
      if (byte < 128) break;
    }
    return value;
  };
  while (at < message.length) {
    const tag = varint();
    const type = tag & 7;
    if (type === WireType.LengthDelimited) {
      const length = varint();
      at += length;
      if (tag >>> 3 === number && at <= message.length) return message.subarray(at - length, at);
    } else if (type === WireType.Varint) varint();
    else if (type === WireType.Bit64) at += 8;
    else if (type === WireType.Bit32) at += 4;
    else break;
  }
  return NOTHING;
}

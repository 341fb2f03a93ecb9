import { WireType } from '@bufbuild/protobuf/wire';
import { LONGEST_VARINT, WireCursor } from './wire-cursor.ts';

const NOTHING = Buffer.alloc(0);

/**
 * One text, bytes or message field of an encoded message, or nothing if that is absent or the message is malformed.
 * It is for fields that every call reads, where making the library's reader costs more than the search.
 */
export function fieldOf(message: Uint8Array, number: number): Uint8Array {
  for (const cursor = new WireCursor(message); cursor.at < message.length; ) {
    const tag = cursor.varint();
    const type = tag & 7;
    if (type === WireType.LengthDelimited) {
      const end = cursor.end();
      if (tag >>> 3 === number && end <= message.length) return message.subarray(cursor.at, end);
      cursor.at = end;
    } else if (type === WireType.Varint) cursor.varint(LONGEST_VARINT);
    else if (type === WireType.Bit64) cursor.at += 8;
    else if (type === WireType.Bit32) cursor.at += 4;
    else break;
  }
  return NOTHING;
}

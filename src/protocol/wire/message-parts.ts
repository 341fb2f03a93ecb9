import { type DescMessage, ScalarType } from '@bufbuild/protobuf';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';

/**
 * The most parts (nested messages, list elements, map entries and unknown fields) that a message may have. Two bytes on
 * the wire can decode to a hundred in memory, so a size limit alone does not bound the memory that decoding takes.
 */
export const MAX_MESSAGE_PARTS = 4_000_000;
/**
 * The parts of a message up to this size are not counted. The costly parts, such as nested messages, take at least two
 * bytes each on the wire, so they cannot exceed the limit. A packed list of numbers takes as little as one byte for
 * each element, so it can reach twice the limit.
 */
export const MAX_UNCOUNTED_SIZE = 2 * MAX_MESSAGE_PARTS;

/** Whether a message has too many parts to decode. It counts without decoding, and may throw if it is malformed. */
export function hasTooManyParts(schema: DescMessage, bytes: Uint8Array): boolean {
  if (bytes.length <= MAX_UNCOUNTED_SIZE) return false;
  const reader = new BinaryReader(bytes);
  let parts = 0;

  const scan = ({ fields }: DescMessage, end: number): void => {
    while (reader.pos < end && parts <= MAX_MESSAGE_PARTS) {
      const [number, wireType] = reader.tag();
      const field = fields.find((known) => known.number === number);
      const isDelimited = wireType === WireType.LengthDelimited;
      if (!field || field.fieldKind === 'list' || field.fieldKind === 'map' || field.message) parts++;
      if (isDelimited && field?.message && field.fieldKind !== 'map') {
        const length = reader.uint32();
        scan(field.message, reader.pos + length);
      } else {
        const { length } = reader.skip(wireType, number);
        const isPacked =
          field?.fieldKind === 'list' && field.scalar !== ScalarType.STRING && field.scalar !== ScalarType.BYTES;
        // Each byte of a packed list can be an element.
        if (isDelimited && isPacked) parts += length;
      }
    }
  };
  scan(schema, bytes.length);
  return parts > MAX_MESSAGE_PARTS;
}

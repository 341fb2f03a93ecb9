/**
 * Returns a function that reads exactly `length` bytes from a stream. If the stream ends first, the function throws an
 * error that names `peer`. The caller must bound `length`.
 */
export function createExactReader(stream: AsyncIterable<Buffer>, peer: string): (length: number) => Promise<Buffer> {
  const chunks = stream[Symbol.asyncIterator]();
  let buffered: Buffer = Buffer.alloc(0);
  return async (length) => {
    const parts = [buffered];
    for (let size = buffered.length; size < length; ) {
      const { done, value } = await chunks.next();
      if (done) throw new Error(`${peer} closed its connection`);
      parts.push(value);
      size += value.length;
    }
    const all = parts.length === 1 ? buffered : Buffer.concat(parts);
    buffered = all.subarray(length);
    return all.subarray(0, length);
  };
}

import { copyBytes } from '../../lib/bytes.ts';
import { KiB } from '../../lib/units.ts';
import { FRAME_HEADER_SIZE, FrameFlag, FrameType, MAX_FRAME_SIZE } from './frames.ts';

/** This size fits a full batch from `FrameSender`, which may run past its nominal 256 KiB. */
const BUFFER_SIZE = 384 * KiB;
const MAX_SPARE_BUFFERS = 16;
/**
 * All connections share this pool. Each needs a buffer only until the kernel accepts its batch, usually immediately.
 */
const spareBuffers: Buffer[] = [];

const NO_BYTES = Buffer.alloc(0);
/** The HPACK instruction that sets the dynamic table's size to 0. */
const EMPTY_TABLE = Buffer.of(0x20);

/** Serializes a batch of frames into one buffer, for a single write to the socket. */
export class FrameWriter {
  /**
   * After a client sets its HPACK table size, it may require the next header block to begin with a size update. This
   * server encodes without the dynamic table, so the update is always `EMPTY_TABLE`.
   */
  needsTableSizeUpdate = false;
  #buffer: Buffer = NO_BYTES;
  #length = 0;

  get length(): number {
    return this.#length;
  }

  /** The frames that have been written so far. The bytes stay valid until `clear` is called. */
  get batch(): Buffer {
    return this.#buffer.subarray(0, this.#length);
  }

  clear(): void {
    if (this.#buffer.length === BUFFER_SIZE && spareBuffers.length < MAX_SPARE_BUFFERS) spareBuffers.push(this.#buffer);
    this.#buffer = NO_BYTES;
    this.#length = 0;
  }

  /** Writes a frame's header. The caller then appends exactly `length` bytes. */
  begin(type: FrameType, flags: number, streamId: number, length: number): void {
    const at = this.#length;
    if (at + FRAME_HEADER_SIZE + length > this.#buffer.length) this.#grow();
    const buffer = this.#buffer;
    // The length has three bytes, but no frame is long enough to need the first. The shifts need no masks, because a
    // Buffer keeps only the low eight bits of what is assigned.
    buffer[at] = 0;
    buffer[at + 1] = length >> 8;
    buffer[at + 2] = length;
    buffer[at + 3] = type;
    buffer[at + 4] = flags;
    buffer[at + 5] = streamId >> 24;
    buffer[at + 6] = streamId >> 16;
    buffer[at + 7] = streamId >> 8;
    buffer[at + 8] = streamId;
    this.#length = at + FRAME_HEADER_SIZE;
  }

  append(bytes: Uint8Array, start: number, end: number): void {
    copyBytes(bytes, start, end, this.#buffer, this.#length);
    this.#length += end - start;
  }

  /** Writes a header block as a HEADERS frame and as many CONTINUATION frames as it needs. */
  headers(streamId: number, fields: Uint8Array, endsStream: boolean): void {
    const block = this.needsTableSizeUpdate ? Buffer.concat([EMPTY_TABLE, fields]) : fields;
    this.needsTableSizeUpdate = false;
    let type = FrameType.HEADERS;
    let flags = endsStream ? FrameFlag.END_STREAM : FrameFlag.NONE;
    let start = 0;
    do {
      const end = Math.min(block.length, start + MAX_FRAME_SIZE);
      this.begin(type, end === block.length ? flags | FrameFlag.END_HEADERS : flags, streamId, end - start);
      this.append(block, start, end);
      type = FrameType.CONTINUATION;
      flags = FrameFlag.NONE;
      start = end;
    } while (start < block.length);
  }

  /** Takes a buffer for a new batch, or doubles the current one. Only a very large header block needs doubling. */
  #grow(): void {
    if (this.#length === 0) this.#buffer = spareBuffers.pop() ?? Buffer.allocUnsafeSlow(BUFFER_SIZE);
    else this.#buffer = Buffer.concat([this.batch], 2 * this.#buffer.length);
  }
}

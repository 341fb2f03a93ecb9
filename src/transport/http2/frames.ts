/* The constants and errors of HTTP/2's framing layer (RFC 9113). */

export const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
export const FRAME_HEADER_SIZE = 9;
/** The largest payload that every peer accepts. This server neither sends nor accepts a larger one. */
export const MAX_FRAME_SIZE = 16_384;
export const DEFAULT_WINDOW = 65_535;
/** The initial size of HPACK's dynamic table, in bytes. */
export const DEFAULT_TABLE_SIZE = 4096;
export const MAX_WINDOW = 2 ** 31 - 1;
/** A frame with this stream id applies to the whole connection. */
export const CONNECTION_STREAM_ID = 0;
export const MAX_STREAM_ID = 2 ** 31 - 1;

export enum FrameType {
  DATA = 0,
  HEADERS = 1,
  PRIORITY = 2,
  RST_STREAM = 3,
  SETTINGS = 4,
  PUSH_PROMISE = 5,
  PING = 6,
  GOAWAY = 7,
  WINDOW_UPDATE = 8,
  CONTINUATION = 9,
}

export enum FrameFlag {
  NONE = 0,
  END_STREAM = 0x1,
  /** In a SETTINGS or PING frame, the bit of END_STREAM means an acknowledgement. */
  ACK = END_STREAM,
  END_HEADERS = 0x4,
  PADDED = 0x8,
  PRIORITY = 0x20,
}

export enum SettingId {
  HEADER_TABLE_SIZE = 1,
  ENABLE_PUSH = 2,
  MAX_CONCURRENT_STREAMS = 3,
  INITIAL_WINDOW_SIZE = 4,
  MAX_FRAME_SIZE = 5,
  MAX_HEADER_LIST_SIZE = 6,
}

export enum Http2ErrorCode {
  NO_ERROR = 0,
  PROTOCOL_ERROR = 1,
  INTERNAL_ERROR = 2,
  FLOW_CONTROL_ERROR = 3,
  STREAM_CLOSED = 5,
  FRAME_SIZE_ERROR = 6,
  REFUSED_STREAM = 7,
  CANCEL = 8,
  COMPRESSION_ERROR = 9,
  ENHANCE_YOUR_CALM = 11,
}

/** An error that ends the whole connection. The peer gets its code and message in a GOAWAY frame. */
export class ConnectionError extends Error {
  readonly code: Http2ErrorCode;

  constructor(code: Http2ErrorCode, message: string) {
    super(message);
    this.code = code;
  }
}

export function protocolError(message: string): ConnectionError {
  return new ConnectionError(Http2ErrorCode.PROTOCOL_ERROR, message);
}

/** Encodes the payload of a control frame that consists of 32-bit numbers. */
export function encodeUint32s(...values: number[]): Buffer {
  const payload = Buffer.allocUnsafe(4 * values.length);
  for (const [index, value] of values.entries()) payload.writeUInt32BE(value, 4 * index);
  return payload;
}

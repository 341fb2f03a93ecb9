import { ConnectionError, Http2ErrorCode, MAX_FRAME_SIZE, MAX_WINDOW, protocolError, SettingId } from './frames.ts';
import { HEADER_TABLE_SIZE, MAX_HEADER_LIST_SIZE, MAX_STREAMS, STREAM_WINDOW } from './limits.ts';

const SETTING_SIZE = 6;
/** A client's MAX_FRAME_SIZE setting must lie between `MAX_FRAME_SIZE`, the protocol's default, and this value. */
const MAX_FRAME_SIZE_SETTING = 2 ** 24 - 1;

function encodeSetting(setting: SettingId, value: number): Buffer {
  const bytes = Buffer.alloc(SETTING_SIZE);
  bytes.writeUInt16BE(setting);
  bytes.writeUInt32BE(value, 2);
  return bytes;
}

/** The payload of the server's SETTINGS frame. */
export const SERVER_SETTINGS = Buffer.concat([
  encodeSetting(SettingId.HEADER_TABLE_SIZE, HEADER_TABLE_SIZE),
  encodeSetting(SettingId.MAX_CONCURRENT_STREAMS, MAX_STREAMS),
  encodeSetting(SettingId.INITIAL_WINDOW_SIZE, STREAM_WINDOW),
  encodeSetting(SettingId.MAX_HEADER_LIST_SIZE, MAX_HEADER_LIST_SIZE),
]);

/**
 * The client's settings that matter here. The others do not, because this server never pushes, opens a stream or sends
 * a frame above the default size.
 */
export interface ClientSettings {
  /** The flow-control window, in bytes, that each stream starts with for data from the server. */
  initialWindow?: number;
  /** The most bytes that the server's HPACK encoder may keep in its dynamic table. */
  tableSize?: number;
}

export function decodeSettings(payload: Buffer): ClientSettings {
  const settings: ClientSettings = {};
  for (let at = 0; at < payload.length; at += SETTING_SIZE) {
    const setting: SettingId = payload.readUInt16BE(at);
    const value = payload.readUInt32BE(at + 2);
    if (setting === SettingId.HEADER_TABLE_SIZE) settings.tableSize = value;
    else if (setting === SettingId.INITIAL_WINDOW_SIZE) settings.initialWindow = checkWindow(value);
    else if (!isInRange(setting, value)) throw protocolError(`the setting ${SettingId[setting]} cannot be ${value}`);
  }
  return settings;
}

export function checkWindow(size: number): number {
  if (size <= MAX_WINDOW) return size;
  throw new ConnectionError(Http2ErrorCode.FLOW_CONTROL_ERROR, `a flow-control window is over ${MAX_WINDOW} bytes`);
}

function isInRange(setting: SettingId, value: number): boolean {
  if (setting === SettingId.ENABLE_PUSH) return value <= 1;
  return setting !== SettingId.MAX_FRAME_SIZE || (value >= MAX_FRAME_SIZE && value <= MAX_FRAME_SIZE_SETTING);
}

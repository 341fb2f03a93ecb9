import { ConnectionError, ErrorCode, MAX_FRAME_SIZE, MAX_WINDOW, protocolError, Setting } from './frames.ts';
import { HEADER_TABLE_SIZE, MAX_HEADER_LIST_SIZE, MAX_STREAMS, STREAM_WINDOW } from './limits.ts';

const SETTING_SIZE = 6;
const LARGEST_FRAME_SETTING = 2 ** 24 - 1;

function encodeSetting(setting: Setting, value: number): Buffer {
  const bytes = Buffer.alloc(SETTING_SIZE);
  bytes.writeUInt16BE(setting);
  bytes.writeUInt32BE(value, 2);
  return bytes;
}

/** The payload of the server's SETTINGS frame. */
export const SERVER_SETTINGS = Buffer.concat([
  encodeSetting(Setting.HEADER_TABLE_SIZE, HEADER_TABLE_SIZE),
  encodeSetting(Setting.MAX_CONCURRENT_STREAMS, MAX_STREAMS),
  encodeSetting(Setting.INITIAL_WINDOW_SIZE, STREAM_WINDOW),
  encodeSetting(Setting.MAX_HEADER_LIST_SIZE, MAX_HEADER_LIST_SIZE),
]);

/** The settings that matter to a server which never pushes, indexes a header or sends a large frame. */
export interface ClientSettings {
  initialWindow?: number;
  tableSize?: number;
}

export function decodeSettings(payload: Buffer): ClientSettings {
  const settings: ClientSettings = {};
  for (let at = 0; at < payload.length; at += SETTING_SIZE) {
    const setting: Setting = payload.readUInt16BE(at);
    const value = payload.readUInt32BE(at + 2);
    if (setting === Setting.HEADER_TABLE_SIZE) settings.tableSize = value;
    else if (setting === Setting.INITIAL_WINDOW_SIZE) settings.initialWindow = checkWindow(value);
    else if (!isInRange(setting, value)) throw protocolError(`the setting ${Setting[setting]} cannot be ${value}`);
  }
  return settings;
}

export function checkWindow(size: number): number {
  if (size <= MAX_WINDOW) return size;
  throw new ConnectionError(ErrorCode.FLOW_CONTROL_ERROR, `a flow-control window is over ${MAX_WINDOW} bytes`);
}

function isInRange(setting: Setting, value: number): boolean {
  if (setting === Setting.ENABLE_PUSH) return value <= 1;
  return setting !== Setting.MAX_FRAME_SIZE || (value >= MAX_FRAME_SIZE && value <= LARGEST_FRAME_SETTING);
}

// A preload, for `node --import`, under which no file system reports its size, as some network ones do not. The server
// then learns of a full disk only from the writes that fail.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const { statfsSync } = fs;
fs.statfsSync = (path) => ({ ...statfsSync(path), blocks: 0, bfree: 0, bavail: 0, files: 0, ffree: 0 });
syncBuiltinESMExports();

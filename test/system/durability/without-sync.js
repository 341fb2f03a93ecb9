// A preload, for `node --import`, that turns every way in which JavaScript can sync a file into a no-op.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const { O_SYNC, O_DSYNC } = fs.constants;

function stripSyncFlags(flags) {
  if (typeof flags === 'number') return flags & ~(O_SYNC | O_DSYNC);
  return typeof flags === 'string' ? flags.replace('s', '') : flags;
}

function patchOpen(module, name) {
  const open = module[name];
  module[name] = (path, flags, ...rest) => open(path, stripSyncFlags(flags), ...rest);
}

patchOpen(fs, 'open');
patchOpen(fs, 'openSync');
patchOpen(fs.promises, 'open');

// Node does not export the class of its file handles.
const handle = await fs.promises.open(process.execPath);
const handlePrototype = Object.getPrototypeOf(handle);
await handle.close();

for (const name of ['sync', 'datasync']) {
  handlePrototype[name] = async () => {};
  fs[`f${name}`] = (_fd, callback) => process.nextTick(callback, null);
  fs[`f${name}Sync`] = () => {};
}
syncBuiltinESMExports();

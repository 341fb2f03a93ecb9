// A program that keeps a disk full: `node filler.js DIRECTORY blocks|inodes...`. It prints a line once the disk is full,
// and goes on taking whatever is freed until it is killed.
import { closeSync, fsyncSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';

const [directory, ...resources] = process.argv.slice(2);
const file = openSync(join(directory, 'blocks'), 'a');
const megabyte = Buffer.alloc(2 ** 20, 1);
let files = 0;

function repeatUntilFull(step) {
  try {
    for (;;) step();
  } catch (error) {
    if (error.code !== 'ENOSPC') throw error;
  }
}

function fill() {
  if (resources.includes('inodes')) repeatUntilFull(() => closeSync(openSync(join(directory, String(files++)), 'w')));
  if (!resources.includes('blocks')) return;
  // A large write can fail while small ones still fit.
  for (const length of [megabyte.length, 4096]) repeatUntilFull(() => writeSync(file, megabyte, 0, length));
}

fill();
// ext4 reserves more blocks for delayed writes than they turn out to need, and a sync releases the rest.
fsyncSync(file);
fill();
console.log('full');

// The test that started this program holds its stdin, so the end of stdin means that the test has died.
process.stdin.on('end', () => process.exit()).resume();
for (;;) {
  fill();
  await setTimeout(1);
}

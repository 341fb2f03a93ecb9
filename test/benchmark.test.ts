import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { PROJECT, serverProcess } from './support/processes.ts';

test('the comparison runs every load against each server that it is meant for', async () => {
  const [first, second] = await Promise.all([serverProcess(['--slots', '0']), serverProcess(['--slots', '0'])]);
  const flagFor = (name, { grpcUrl, child }) => `--server=${name}=${new URL(grpcUrl).host},pid=${child.pid}`;
  const { stdout } = await promisify(execFile)(process.execPath, [
    join(PROJECT, 'bench/compare.js'),
    flagFor('first', first),
    `${flagFor('second', second)},only=download$`,
    ...['--rounds=1', '--seconds=0.05', '--large=3M', '--no-sync'],
  ]);
  const rows = stdout
    .trim()
    .split('\n')
    .slice(2)
    .map((line) => line.split(/ ?\| ?/).slice(1, -1));
  const loadsOf = (server) => rows.filter((row) => row[1] === server).map(([load]) => load);
  expect(loadsOf('first')).toEqual([
    ...['write-batch', 'write', 'read-batch', 'find-missing', 'cache-hit'],
    ...['upload', 'download', 'upload-zstd', 'download-zstd', 'jobs'],
  ]);
  expect(loadsOf('second')).toEqual(['download']);
  expect(stdout).not.toContain('NaN');
});

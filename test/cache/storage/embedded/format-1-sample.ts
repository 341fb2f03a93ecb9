import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { KiB } from '../../../../src/lib/units.ts';
import { blob } from '../../../support/blobs.ts';
import { PROJECT } from '../../../support/processes.ts';
import { tempDir } from '../../../support/scope.ts';

/*
 * fixtures/store-1.tar.gz is a store of 24 MiB that the last release of format 1 wrote, and is never edited. At
 * midnight on 2030-01-01 it stored `SAMPLE`: the small blobs, of which the later ones overflowed into files; the large
 * ones; the chunks, spliced into one blob; and for each of the first 50 small blobs a result whose exit code is its
 * index. Five hours later it looked up every third small blob.
 */

const SIZES = [40, 300, 2 * KiB, 5000, 30_000];
const numbered = (name, count, size) =>
  Array.from({ length: count }, (_, index) => blob(Buffer.alloc(size(index), `${name} ${index} `)));

const chunks = numbered('chunk', 6, () => 512 * KiB);

export const SAMPLE = {
  small: numbered('small', 1200, (index) => SIZES[index % SIZES.length]),
  large: numbered('large', 3, () => 700 * KiB),
  chunks,
  spliced: blob(Buffer.concat(chunks.map(({ data }) => data))),
  results: 50,
  values: 1200 + 3 + 6 + 1 + 50,
};

export function unpackSample(path = tempDir()) {
  execFileSync('tar', [
    '-xzf',
    join(PROJECT, 'test/cache/storage/embedded/fixtures/store-1.tar.gz'),
    '--no-same-owner',
    '-C',
    path,
  ]);
  return path;
}

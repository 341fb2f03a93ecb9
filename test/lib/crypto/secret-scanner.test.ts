import { randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { sliceBytes } from '../../../src/lib/bytes.ts';
import { compress } from '../../../src/lib/compression/zstd.ts';
import { Masker } from '../../../src/lib/crypto/masking.ts';
import { SecretScanner } from '../../../src/lib/crypto/secret-scanner.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';

const SECRET = 'hunter2hunter2';
const CLEAN = Buffer.from('abc '.repeat(1000));
// The repeats keep the secret's own bytes out of the compressed form.
const LEAK = Buffer.from(`${'hunter2 '.repeat(30)}${SECRET}${' x'.repeat(100)}`);
const APPENDED = Buffer.from('a signature');

async function scan(chunks) {
  using scanner = new SecretScanner(new Masker([SECRET]));
  let finding;
  for (const chunk of chunks) finding = await scanner.push(chunk);
  return finding;
}

/** The finding must not depend on where the file is cut. */
async function expectFinding(parts, finding) {
  const file = Buffer.concat(parts);
  for (const chunks of [[file], parts, sliceBytes(file, 1), sliceBytes(file, 7)])
    expect(await scan(chunks)).toBe(finding);
}

describe.each([
  ['gzip', gzipSync],
  ['zstd', compress],
])('a %s file', (_, pack) => {
  test('may have other data after it, and is still searched to its end', async () => {
    expect(Buffer.from(pack(LEAK)).includes(SECRET)).toBe(false);
    await expectFinding([pack(CLEAN), APPENDED], undefined);
    await expectFinding([pack(CLEAN), Buffer.alloc(100)], undefined);
    await expectFinding([pack(LEAK), APPENDED], 'secret');
    await expectFinding([pack(CLEAN), pack(LEAK), APPENDED], 'secret');
    await expectFinding([pack(CLEAN), APPENDED, Buffer.from(SECRET)], 'secret');
    const long = Buffer.from(randomBytes(MiB).toString('hex'));
    for (const size of [64 * KiB, 4 * MiB]) {
      const file = Buffer.concat([pack(Buffer.concat([long, LEAK])), APPENDED]);
      expect(await scan(sliceBytes(file, size))).toBe('secret');
    }
  });

  test('is refused if one of its parts is damaged', async () => {
    await expectFinding([pack(CLEAN), pack(CLEAN).subarray(0, 4), Buffer.alloc(100, 0xff)], 'damaged');
  });
});

test('a gzip member is searched behind padding and optional header fields, and within a bound', async () => {
  const member = gzipSync(LEAK);
  const header = Buffer.from(member.subarray(0, 10)).fill(0x1e, 3, 4);
  const fields = Buffer.from('\x03\0a\0bname\0comment\0CK');
  await expectFinding([gzipSync(CLEAN), Buffer.alloc(4), header, fields, member.subarray(10)], 'secret');
  expect(await scan([header, Buffer.alloc(MiB, 1)])).toBe('damaged');
  expect(await scan([Buffer.concat(Array(12).fill(gzipSync(Buffer.alloc(8 * MiB))))])).toBe('too large');
});

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { create, toBinary } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { BuildEventReducer } from '../../../src/builds/events/event-reducer.ts';
import { redactEvent } from '../../../src/builds/events/redact-event.ts';
import { decodeActionTable } from '../../../src/builds/requests/action-table.ts';
import { JournalChunkWriter } from '../../../src/builds/requests/journal-chunks.ts';
import { nameBlobs, replayChunk } from '../../../src/builds/requests/replay.ts';
import { REQUEST_COLUMN_NAMES, RequestTable } from '../../../src/builds/requests/table.ts';
import { decodeRequestTable, encodeRequestTable } from '../../../src/builds/requests/table-codec.ts';
import { blobKey, describeKey, KeyKind, parseKey } from '../../../src/cache/storage/embedded/keys.ts';
import { loadSnapshotManifest } from '../../../src/ci/snapshots/manifest.ts';
import { readPageMap } from '../../../src/ci/snapshots/page-map.ts';
import { compress } from '../../../src/lib/compression/zstd.ts';
import { KiB } from '../../../src/lib/units.ts';
import { formatDigest } from '../../../src/protocol/digest.ts';
import { DIGEST_FUNCTIONS } from '../../../src/protocol/digest-function.ts';
import { BuildEventSchema } from '../../../src/protocol/proto/build-events.ts';
import { ActionResultSchema, RequestMetadataSchema } from '../../../src/protocol/proto/reapi.ts';
import { EncodedResult } from '../../../src/protocol/wire/encoded-result.ts';
import { blob } from '../../support/blobs.ts';
import { bazelEvent, fileIn, finished, onBranch, printed, started } from '../../support/build-events.ts';
import { tempDir } from '../../support/scope.ts';
import { damagedBytes, damagedJson, outcomeOf, REFUSED, refusal, times } from './damage.ts';

const stored = fc
  .tuple(fc.string({ maxLength: 1 }), fc.constantFrom(...DIGEST_FUNCTIONS))
  .map((given) => blob(...given));

describe('the request log', () => {
  const text = fc.string({ unit: 'grapheme', maxLength: 5 });
  const requests = fc.array(fc.record({ instance: text, targetId: text, path: text, kind: fc.nat(6), stored }), {
    maxLength: 4,
  });

  function chunkOf(list) {
    const writer = new JournalChunkWriter();
    for (const { instance, targetId, path, kind, stored } of list) {
      const metadata = toBinary(RequestMetadataSchema, create(RequestMetadataSchema, { targetId }));
      const result = create(ActionResultSchema, { outputFiles: [{ path, digest: stored.wire }] });
      writer.writeCall({ start: 1, durationMs: 2, instance, metadata });
      writer.writeRequest({
        kind,
        code: 0,
        digest: stored.digest,
        result: kind >= 3 ? EncodedResult.encode(result) : undefined,
      });
    }
    return writer.bytes;
  }

  async function tableOf(chunk) {
    const table = new RequestTable();
    await table.texts.buildIndex();
    await replayChunk(table, chunk);
    await nameBlobs(table, [chunk]);
    return table;
  }

  const rowsOf = (table, read) => Array.from({ length: table.length }, (_, row) => read(row));
  const compacted = (table) => {
    const frames = [...encodeRequestTable(table)];
    return decodeRequestTable(async (number) => frames[number]);
  };

  test('gives back only the requests about actions, when its texts and its columns each take several frames', async () => {
    const list = Array.from({ length: 3500 }, (_, n) => ({
      instance: `i${n % 2}`,
      targetId: `//:t${n % 100}`,
      path: `${n}/`.repeat(100),
      kind: n % 7,
      stored: blob(`${n}`),
    }));
    const chunk = chunkOf(list);
    const all = new RequestTable();
    const replayed = new RequestTable();
    for (let copy = 0; copy < 20; copy++) {
      await replayChunk(all, chunk);
      await replayChunk(replayed, chunk, 'actions');
    }
    const frames = [...encodeRequestTable(all)];
    const describeRows = (table) =>
      rowsOf(table, (row) =>
        [
          ...['kind', 'start', 'duration'].map((name) => table.getNumber(name, row)),
          ...['instance', 'target', 'name', 'outputs'].map((name) => table.getText(name, row)),
          table.getDigest(row),
        ].join(),
      );
    const expected = describeRows(all).filter((row) => /^[345],/.test(row));
    expect(expected).toHaveLength(30_000);
    expect(describeRows(replayed)).toEqual(expected);
    expect(describeRows(await decodeActionTable(async (number) => frames[number]))).toEqual(expected);
    expect(await decodeActionTable(async (number) => (number === 2 ? undefined : frames[number]))).toBeUndefined();
  });

  test('gives back its requests, from a journal and once compacted', async () => {
    const property = fc.asyncProperty(requests, async (list) => {
      const table = await compacted(await tableOf(chunkOf(list)));
      expect(
        rowsOf(table, (row) => [table.getText('instance', row), table.getText('target', row), table.getDigest(row)]),
      ).toEqual(list.map(({ instance, targetId, stored }) => [instance, targetId, formatDigest(stored.digest)]));
    });
    await fc.assert(property, times(0.5));
  });

  test('makes of a damaged journal a table that can be compacted and shown', async () => {
    const property = fc.asyncProperty(damagedBytes(requests.map(chunkOf)), async (chunk) => {
      const table = await tableOf(chunk);
      const shown = (from) => [
        rowsOf(from, (row) => REQUEST_COLUMN_NAMES.map((name) => from.getNumber(name, row))),
        Array.from({ length: from.texts.count }, (_, id) => from.texts.get(id)),
      ];
      expect(shown(await compacted(table))).toEqual(shown(table));
    });
    await fc.assert(property);
  });
});

test("a damaged event of Bazel's is folded, or is counted as malformed", () => {
  const [label, file] = [{ label: '//a:b' }, fileIn(blob('a'), 'a')];
  const sound = [
    ...[started(), printed('KEY=a'), finished(1), onBranch('main')],
    bazelEvent('testResult', { testActionOutput: [file], testAttemptDuration: { seconds: 1n } }, { testResult: label }),
    bazelEvent('completed', { outputGroup: [{ name: 'a', fileSets: [{ id: '1' }] }] }, { targetCompleted: label }),
    bazelEvent('namedSetOfFiles', { files: [file] }, { namedSet: { id: '1' } }),
    bazelEvent('structuredCommandLine', {
      sections: [{ optionList: { option: [{ optionName: 'a', optionValue: 'b' }] } }],
    }),
  ].map(({ event }) => event.value);
  const property = fc.property(damagedBytes(fc.constantFrom(...sound.map(({ value }) => value))), (value) => {
    const envelope = create(BuildEventSchema, { event: { case: 'bazelEvent', value: { ...sound[0], value } } });
    const event = redactEvent(1, envelope);
    const fold = new BuildEventReducer({
      id: 'b',
      facts: '{}',
      outcome: null,
      console_bytes: 0,
      event_bytes: 0,
      malformed: 0,
      created_at: 1,
    });
    fold.add(event);
    const { columns } = fold.finish(KiB);
    expect(columns.malformed).toBe(event.bazelEvent ? 0 : 1);
    expect(
      Object.values(columns).filter((column) => typeof column === 'number' && !Number.isSafeInteger(column)),
    ).toEqual([]);
  });
  fc.assert(property, times(2));
});

test("a snapshot's manifest is refused, or has only chunks that lie at whole offsets", async () => {
  const { digest } = blob('a');
  const file = () => ({ size: 1, chunks: [[0, formatDigest(digest), formatDigest(digest)]] });
  const sound = { format: 1, host: { cpu: 'a' }, disk: file(), files: { 'a.img': file() }, pages: { 'b.img': file() } };
  const load = (json) =>
    loadSnapshotManifest({ read: async () => [compress(json)], countMissing: async () => 0 }, digest, sound.host);
  const textOf = (value) => Buffer.from(JSON.stringify(value) ?? '');
  expect((await load(textOf(sound))).disk.chunks).toEqual([{ offset: 0, base: digest, patch: digest }]);
  const damaged = fc.oneof(damagedJson(fc.constant(sound)).map(textOf), damagedBytes(fc.constant(textOf(sound))));
  const property = fc.asyncProperty(damaged, async (json) => {
    const manifest = await load(json).catch(refusal);
    if (manifest === REFUSED) return;
    for (const { size, chunks } of [
      manifest.disk,
      ...Object.values(manifest.files),
      ...Object.values(manifest.pages),
    ]) {
      const numbers = [size, ...chunks.flatMap(({ offset, base }) => [offset, base.size])];
      expect(numbers.every((number) => Number.isSafeInteger(number) && number >= 0)).toBe(true);
    }
  });
  await fc.assert(property);
});

test("CRIU's page map is refused, or lists pages that follow each other in their file", () => {
  const path = join(tempDir(), 'pagemap.img');
  const read = (bytes) => {
    writeFileSync(path, bytes);
    return readPageMap(path);
  };
  const sound = Buffer.from(['1943565425400856', '020000000807', '0700000008802010022004'].join(''), 'hex');
  expect(read(sound)).toEqual({ file: 'pages-7.img', extents: [{ offset: 4096, position: 0, length: 8192 }] });
  const property = fc.property(damagedBytes(fc.constant(sound)), (bytes) => {
    const { extents = [] } = outcomeOf(() => read(bytes));
    extents.reduce((end, { position, length }) => {
      expect(position).toBe(end);
      return end + length;
    }, 0);
  });
  fc.assert(property);
});

test('a key of the store gives back its digest, and any other key can be described', () => {
  const property = fc.property(
    stored,
    damagedBytes(stored.map(({ digest }) => blobKey(digest))),
    ({ digest }, other) => {
      expect(parseKey(blobKey(digest))).toEqual({ kind: KeyKind.BLOB, digest });
      expect(describeKey(other)).toMatch(/^the (blob|result of|chunk manifest of|zstd copy of|value) /);
    },
  );
  fc.assert(property);
});

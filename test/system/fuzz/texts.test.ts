import { posix } from 'node:path';
import { Script } from 'node:vm';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseHostPattern, parseNetwork } from '../../../src/app/config/fetch-rules.ts';
import { parseLimit } from '../../../src/app/config/limits.ts';
import { parsePageCursor } from '../../../src/builds/build-queries.ts';
import { redactArguments, redactText } from '../../../src/builds/events/redact.ts';
import { decodeRow, FIRST_ROW, TerminalScreen } from '../../../src/builds/logs/screen.ts';
import { Qualifiers } from '../../../src/cache/assets/qualifiers.ts';
import { formatObjectName, parseObjectName } from '../../../src/cache/storage/object-names.ts';
import { checkBranchName, parseRepo } from '../../../src/ci/git/git-names.ts';
import { parseRunSettings } from '../../../src/ci/run-settings.ts';
import { parseCron } from '../../../src/ci/workflows/file/crons.ts';
import { formatLogName, parseLogName } from '../../../src/execution/logstream/log-name.ts';
import { parseFilter } from '../../../src/execution/scheduler/filter.ts';
import { parseNameValue } from '../../../src/lib/name-value.ts';
import { parseServerAddress } from '../../../src/lib/net/address.ts';
import { parseListenAddress, parsePublicUrl } from '../../../src/lib/net/hosts.ts';
import {
  formatExactDuration,
  formatExactSize,
  MINUTE,
  MiB,
  parseCount,
  parseDuration,
  parseSize,
} from '../../../src/lib/units.ts';
import { resolveSegments } from '../../../src/protocol/command.ts';
import { formatDigest } from '../../../src/protocol/digest.ts';
import { parseCpus } from '../../../src/protocol/estimates.ts';
import { parseImage, parseImagePattern } from '../../../src/protocol/platform.ts';
import * as names from '../../../src/protocol/resource-name.ts';
import { damagedText, outcomeOf, place, REFUSED, times } from './damage.ts';

const HASH = 'a1'.repeat(32);
const same = (text) => text;

function qualifier(name) {
  return (value) => {
    const qualifiers = new Qualifiers([{ name, value }]);
    return [qualifiers.checksums, qualifiers.getHeaders('u', 0)];
  };
}

function screenOf(text) {
  const screen = new TerminalScreen(FIRST_ROW);
  screen.write(Buffer.from(text));
  return screen.rows.map(decodeRow);
}

/** Each is a parser, texts that it takes, and a writer if it has one. */
const PARSERS = {
  'a read name': [
    names.parseReadName,
    [`a/b/blobs/${HASH}/5`, `compressed-blobs/zstd/blake3/${HASH}/0`],
    names.formatReadName,
  ],
  'an upload name': [names.parseUploadName, [`a/uploads/u/compressed-blobs/zstd/${HASH}/5/x`], names.formatUploadName],
  'an instance name': [names.parseInstanceName, ['projects/p/instances/i'], same],
  'the name of an operation': [(text) => names.parseScopedName(text, 'name'), ['a/b/id']],
  'a digest': [(text) => names.parseDigestText(text, 'digest'), [`${HASH}/12`, `blake3/${HASH}/1`], formatDigest],
  'the name of a log': [parseLogName, ['a/operations/b/logstreams/id/token', 'a/a/b/logStreams/id']],
  'the name of an object': [
    (text) => parseObjectName(text) ?? REFUSED,
    [`${HASH}_12`, `${HASH}_1.blake3`],
    formatObjectName,
  ],
  'a size': [parseSize, ['1.5 GiB', '512M', '100'], formatExactSize],
  'a duration': [parseDuration, ['1h30m', '250ms', '1.5 d', '90'], formatExactDuration],
  'a count': [parseCount, ['2000'], String],
  'a count of CPUs': [parseCpus, ['2.5', '4000m'], String],
  'a limit': [parseLimit, ['batch-size=1M', 'drain=1m', 'attempts=3']],
  "a server's address": [parseServerAddress, ['grpcs://host.example:443/', '[::1]:1', 'unix:/a']],
  'an address to listen on': [parseListenAddress, ['127.0.0.1:0', '[::1]:80', 'unix:///a']],
  'a public URL': [parsePublicUrl, ['https://ci.example:8443'], same],
  'a pattern of hosts': [parseHostPattern, ['*.bücher.example.', 'fe80::1', '127.0.0.1'], same],
  'a network': [parseNetwork, ['10.1.0.0/16', 'fd00::/8'], same],
  'a repository': [parseRepo, ['https://u:p@git.example/a/b.git/', 'git@git.example:a/b', 'git.example/a', 'local:a']],
  'a branch': [(text) => checkBranchName(text, 'branch'), ['release/1.0']],
  'a property': [parseNameValue, ['a=b=c'], (pair) => pair.join('=')],
  'an image': [parseImage, ['docker://r.example:5000/a@sha256:1']],
  'a pattern of images': [parseImagePattern, ['docker://r.example/*'], same],
  "a run's header": [
    (header) => parseRunSettings({ platform: {}, headers: [`x-buildbuddy-platform.${header}`] }),
    ['EstimatedMemory=2G', 'network=off', 'max-stale-fallback-snapshot-age=1h'],
  ],
  'a filter': [
    parseFilter,
    ['stage != QUEUED & name = "a\\"&" & start_time > 2026-02-28T14:30:00.5+02:00&sort_order=name(desc)'],
  ],
  'the end of a page': [parsePageCursor, ['12:a:b'], (pair) => pair.join(':')],
  'a schedule': [parseCron, ['0,30 1-5/2 * JAN mon', '5/20 * L * 5#2'], same],
  'a checksum': [qualifier('checksum.sri'), [`md5-a sha256-${'A'.repeat(43)}=?x`]],
  "Bazel's headers": [qualifier('bazel.auth_headers'), ['{"u": {"a": ["b", "c"], "d": "e"}}']],
  'a log with secrets': [
    redactText,
    ['https://u:p@h --bes_backend=k@h KEY="a b" Bearer abcdefgh ghp_a --remote_header=a=b'],
  ],
  'arguments with secrets': [(text) => redactArguments(['--a', text]), ['--default_override=1:b=--client_env=A=b']],
  'a log on a terminal': [screenOf, ['a\r\n\u001b[1;32mb\rc\u001b[1A\u001b[K\u001b]0;t\u0007\u001b(B']],
};

/** Only a script's timeout can stop a pattern that backtracks. It is thousands of times what any of these needs. */
const withoutHanging = (parse) => new Script('parse()').runInNewContext({ parse }, { timeout: MINUTE });

describe.each(Object.entries(PARSERS))('%s', (_, [parse, samples, write]) => {
  const text = damagedText(
    fc.constantFrom(...samples),
    samples.flatMap((sample) => sample.split(/\b/)),
  );

  test('is refused clearly, or is read and means the same once written again', () => {
    for (const sample of samples) expect(parse(sample)).not.toBe(REFUSED);
    const property = fc.property(text, (given) => {
      const value = outcomeOf(() => parse(given));
      if (write && value !== REFUSED) expect(parse(write(value))).toEqual(value);
    });
    fc.assert(property, times(parse === parseCron ? 0.25 : 2));
  });

  test('may have any part repeated to a megabyte', () => {
    const property = fc.property(text, place, fc.integer({ min: 1, max: 16 }), (given, where, length) => {
      const at = where % (given.length || 1);
      const part = given.slice(at, at + length) || 'a';
      const long = given.slice(0, at) + part.repeat(MiB / part.length) + given.slice(at);
      expect(() => withoutHanging(() => outcomeOf(() => parse(long)))).not.toThrow();
    });
    fc.assert(property, { ...times(0.02), endOnFailure: true });
  });
});

test.each([
  ['a pattern of hosts', '..'],
  ['a pattern of hosts', 'fe80::%1'],
  ["Bazel's headers", '{"u": {"a": {"toString": 1}}}'],
])('%s such as %s is refused', (kind, text) => {
  expect(outcomeOf(() => PARSERS[kind][0](text))).toBe(REFUSED);
});

test('the name of a log gives back what it was made from', () => {
  const instance = fc.array(fc.constantFrom('a', 'b', 'é'), { maxLength: 4 }).map((segments) => segments.join('/'));
  const name = fc.record({ instance, owner: fc.constantFrom('a', 'operations/a'), id: fc.uuid(), token: fc.uuid() });
  fc.assert(fc.property(name, (given) => void expect(parseLogName(formatLogName(given))).toEqual(given)));
});

test("a path is resolved as Node's library resolves it", () => {
  const path = fc.array(fc.constantFrom('a', 'b', '.', '..', '...', '')).map((segments) => segments.join('/'));
  const property = fc.property(fc.array(fc.constantFrom('c', 'd'), { maxLength: 3 }), path, (base, given) => {
    const joined = posix.join(...base, given).split('/');
    const isOutside = given.startsWith('/') || joined[0] === '..';
    expect(resolveSegments(base, given)).toEqual(isOutside ? undefined : joined.filter((name) => !/^\.?$/.test(name)));
  });
  fc.assert(property, times(2));
});

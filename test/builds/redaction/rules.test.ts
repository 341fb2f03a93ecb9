import { Script } from 'node:vm';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { redactArgument, redactArguments, redactText, redactVariable } from '../../../src/builds/events/redact.ts';
import { RedactedStream } from '../../../src/builds/events/redact-stream.ts';
import { Masker } from '../../../src/lib/crypto/masking.ts';
import { stripEscapes } from '../../../src/lib/terminal/escapes.ts';
import { KiB, MINUTE, MiB } from '../../../src/lib/units.ts';
import { GITHUB_TOKEN, ORDINARY, toPlain, toRedacted, WITH_SECRETS } from './samples.ts';

const SAMPLES = [...WITH_SECRETS.map(toPlain), ...ORDINARY];
const ESCAPES = ['\x1b[32m', '\x1b[0m', '\x1b[m\x1b[K', '\x1b[38;2;1;2;3m', '\x1b(B', '\x1b]8;;file:///a\x07'];
const NO_SECRETS = new Masker([]);

/** Samples and their words, in any order, so that rules meet and overlap. */
const mixedText = fc
  .array(
    fc.oneof(
      fc.constantFrom(...SAMPLES),
      fc.constantFrom(...SAMPLES.flatMap((sample) => sample.split(/\b/))),
      fc.constantFrom(' ', '\n', '\r', '=', '"', "'", '\\'),
    ),
    { maxLength: 8 },
  )
  .map((parts) => parts.join(''));

const colouring = fc.array(fc.tuple(fc.nat(), fc.constantFrom(...ESCAPES)), { maxLength: 20 });
function colour(text, escapes) {
  const characters = [...text, ''];
  for (const [at, sequence] of escapes) characters[at % characters.length] += sequence;
  return characters.join('');
}

/** Redacts each piece with a new stream, which has only the state that the last one left. */
function redactInPieces(text, nextSize, masker = NO_SECRETS) {
  const data = Buffer.from(text);
  const outputs = [];
  let stream = new RedactedStream(masker);
  for (let at = 0, size = 0; at < data.length; at += size) {
    size = nextSize();
    outputs.push(stream.push(data.subarray(at, at + size)));
    expect(JSON.stringify(stream.state ?? {}).length).toBeLessThan(100 * KiB);
    stream = new RedactedStream(masker, stream.state);
  }
  return Buffer.concat([...outputs, stream.end()]).toString();
}

test('secrets are hidden whole, and nothing around them is', () => {
  expect(WITH_SECRETS.map((sample) => redactText(toPlain(sample)))).toEqual(WITH_SECRETS.map(toRedacted));
});

test('ordinary text is left alone', () => {
  expect(ORDINARY.map(redactText)).toEqual(ORDINARY);
  const args = [
    ...['--action_env=MAX_TOKENS=100', '--define=tokenizer=bert-base', '--test_arg=--key=name', '-DKEY_SIZE=2048'],
    ...['--google_default_credentials', '//app:all', '--max_tokens', '100', '-c', 'print(sorted(xs, key=len))'],
  ];
  expect(redactArguments(args)).toEqual(args);
  const variables = { MAX_TOKENS: '100', TOKENIZER: 'bert-base', USE_AUTH: 'true', KEY_FILE: 'a.pem', NPM_TOKEN: '' };
  for (const [name, value] of Object.entries(variables)) expect(redactVariable(name, value)).toBe(value);
});

test("a secret in an argument or a variable extends to that one's end", () => {
  const args = ['--env=PASSWORD=true story', '\x1b[1m--token\x1b[m', 'a b', 'export TOKEN=abc && make'];
  expect(redactArguments(args)).toEqual([
    '--env=PASSWORD=<REDACTED>',
    args[1],
    '<REDACTED>',
    'export TOKEN=<REDACTED> && make',
  ]);
  expect(redactVariable('DEPLOY_KEY', 'two words')).toBe('<REDACTED>');
  expect(redactVariable('DOCKER_AUTH_CONFIG', '{"auths":{"host":{"auth":"dXNlcjpwYXNz"}}}')).toBe('<REDACTED>');
});

test('colours survive, and hide nothing from the rules', () => {
  expect(redactText(`\x1b[32m${GITHUB_TOKEN}\x1b[0m \x1b[36mBearer abc\x1b[1mdef12345\x1b[0m`)).toBe(
    '\x1b[32m<REDACTED>\x1b[0m \x1b[36mBearer <REDACTED>\x1b[1m\x1b[0m',
  );
  expect(redactText('\x1b]8;;https://me:pw@host/\x1b\\link\x1b]8;;\x07')).toBe(
    '\x1b]8;;https://<REDACTED>@host/\x1b\\link\x1b]8;;\x07',
  );
});

test('any colouring, cut anywhere, reads as the plain whole does', () => {
  const sizes = fc.infiniteStream(fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 200 })));
  const property = fc.property(mixedText, colouring, sizes, (text, escapes, size) => {
    const coloured = colour(text, escapes);
    const redacted = redactInPieces(coloured, () => size.next().value);
    expect(redacted).toBe(redactText(coloured));
    expect(stripEscapes(redacted)).toBe(redactText(text));
    expect(redacted.split('\x1b').length).toBe(coloured.split('\x1b').length);
  });
  fc.assert(property);
});

test('each sample may arrive a byte at a time', () => {
  const samples = [...WITH_SECRETS, ...ORDINARY];
  expect(samples.map((sample) => redactInPieces(toPlain(sample), () => 1))).toEqual(samples.map(toRedacted));
});

test("a run's known secret is masked across pieces and colours too", () => {
  const redacted = redactInPieces('is open \x1b[1msesame it', () => 1, new Masker(['open sesame']));
  expect(redacted).toBe('is *****\x1b[1m****** it');
});

test('little is held back, however long a secret or its colours are', () => {
  const inPieces = (text) => redactInPieces(text, () => 10 * KiB);
  expect(inPieces(`TOKEN=${'x'.repeat(300 * KiB)} next`)).toBe('TOKEN=<REDACTED> next');
  expect(stripEscapes(inPieces(`gh${'\x1b[0m'.repeat(20_000)}${GITHUB_TOKEN.slice(2)} next`))).toBe('<REDACTED> next');
  expect(new RedactedStream(NO_SECRETS).push(Buffer.from('Compiling a.cc')).toString()).toBe('Compiling a.cc');
});

test('the quick path for arguments skips none that the rules would change', () => {
  const check = (text) => expect(redactArguments([text])).toEqual([redactArgument(text)]);
  for (const sample of SAMPLES) [sample, ...sample.split(' ')].forEach(check);
  fc.assert(fc.property(mixedText, colouring, (text, escapes) => [text, colour(text, escapes)].forEach(check)));
});

test('text that repeats the start of a secret takes linear time', () => {
  const starts = [
    'key=',
    'key=a ',
    'key="',
    "pat='a",
    'key: ',
    '://',
    '--bes_backend=',
    'eyJ.',
    '.ghs_',
    'Bearer ',
    '\x1b]',
    'key',
  ];
  const redactAll = () =>
    starts.map((start) => start.repeat(MiB / 4 / start.length)).map((text) => redactText(text) + redactArgument(text));
  // Only a script's timeout can stop a pattern that backtracks.
  expect(new Script('redactAll()').runInNewContext({ redactAll }, { timeout: MINUTE })).toHaveLength(starts.length);
});

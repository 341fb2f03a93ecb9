import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MaskedStream, Masker } from '../../../src/lib/crypto/masking.ts';

test('a stream is masked the same however it is cut, also where secrets overlap', () => {
  const text = (minLength, maxLength) => fc.string({ unit: fc.constantFrom('a', 'b', 'é'), minLength, maxLength });
  const secrets = fc.array(text(6, 9), { minLength: 1, maxLength: 3 });
  fc.assert(
    fc.property(
      secrets,
      fc.array(fc.oneof(text(0, 4), fc.nat(2))),
      fc.infiniteStream(fc.integer({ min: 1, max: 9 })),
      (values, parts, sizes) => {
        const data = Buffer.from(
          `${parts.map((part) => (typeof part === 'string' ? part : values[part % values.length])).join('')}!`,
        );
        const [masker, pieces] = [new Masker(values), []];
        const stream = new MaskedStream(masker);
        for (let at = 0, size = 0; at < data.length; at += size) {
          size = sizes.next().value;
          pieces.push(stream.push(data.subarray(at, at + size)));
        }
        const masked = Buffer.concat([...pieces, stream.flush()]);
        expect(masked).toEqual(masker.mask(data));
        expect(values.filter((value) => masked.includes(value))).toEqual([]);
      },
    ),
    { seed: 3, numRuns: 500 },
  );
});

test('a secret is hidden in JSON, in a URL, in base64 and a line at a time', () => {
  const secret = 'first "line" & more\nsecond line';
  const masker = new Masker([secret]);
  for (const form of [JSON.stringify(secret), encodeURIComponent(secret), 'second line\r'])
    expect(masker.maskText(form)).toMatch(/^"?\*+["\r]?$/);
  for (const prefix of ['', 'u:', 'us:', 'use:'])
    expect(masker.maskText(btoa(prefix + secret)).replaceAll('*', '').length).toBeLessThanOrEqual(12);
});

test('a secret is hidden when colours interrupt it, wherever its stream is cut or resumed', () => {
  const masker = new Masker(['hunter2-hunter3']);
  const data = Buffer.from('a hunt: \x1b[1mhun\x1b[01;31m\x1b[Kter2\x1b[m-hunter3\x1b[0m!');
  const expected = 'a hunt: \x1b[1m***\x1b[01;31m\x1b[K****\x1b[m********\x1b[0m!';
  expect(masker.scan(data)).toEqual({ masked: Buffer.from(expected), hasSecret: true });
  for (let at = 0; at < data.length; at++) {
    const first = new MaskedStream(masker);
    const start = first.push(data.subarray(0, at));
    const second = new MaskedStream(masker, first.state);
    expect(`${start}${second.push(data.subarray(at))}${second.flush()}`).toBe(expected);
  }
});

test('a secret is hidden as base64 wraps it, as a shell traces it, and by the field', () => {
  const [long, field] = ['0123456789'.repeat(9), 'a field that is long enough'];
  const masker = new Masker([long, "it's a secret", JSON.stringify({ type: 'account', key: field })]);
  for (const form of [btoa(long).replace(/.{76}/, '$&\n'), "it'\\''s a secret", field])
    expect(masker.maskText(form)).toMatch(/^\*+\n?\*+$/);
  expect(masker.maskText('account')).toBe('account');
});

/** Returns each different result of cutting `text` in two, and going on in a second stream from the first one's state. */
function maskAtEveryCut(masker, text) {
  const data = Buffer.from(text);
  const results = new Set();
  for (let at = 0; at <= data.length; at++) {
    const first = new MaskedStream(masker);
    const start = first.push(data.subarray(0, at));
    const second = new MaskedStream(masker, first.state);
    results.add(Buffer.concat([start, second.push(data.subarray(at)), second.flush()]).toString());
  }
  return [...results];
}

test.each([
  ['wraps a line', 'at Zq\\\n9$cd-ef.gh01\\\n23456789 now\n', 'at ***\n*************\n******** now\n'],
  ['cuts off the end', 'with Zq9$cd-...; 2s\n', 'with *******...; 2s\n'],
  ['cuts off the end at a dot', 'with Zq9$cd-ef...; 2s\n', 'with *********...; 2s\n'],
  ['cuts it twice', 'Zq9$c... ...6789 Zq9$cd... ...56789!', '*****... ...**** ******... ...*****!'],
  ['cuts out the middle', 'Fetching https://a/...456789; 2s\n', 'Fetching https://a/...******; 2s\n'],
  ['prints no secret', 'Found 1 target...\nZq9 ...789\n', 'Found 1 target...\nZq9 ...789\n'],
])('nothing of a secret shows where Bazel %s', (_, printed, expected) => {
  expect(maskAtEveryCut(new Masker(['Zq9$cd-ef.gh0123456789']), printed)).toEqual([expected]);
});

test('a piece beside an ellipsis does not count as a secret, so it gets no file refused', () => {
  expect(new Masker(['https://hooks.example/T0123']).scan(Buffer.from('as in https://...')).hasSecret).toBe(false);
});

test('a secret is hidden as Bazel encodes it in its events', () => {
  const masker = new Masker(["pä'ss=wörd"]);
  for (const form of ["pÃ¤'ss=wÃ¶rd", 'pä\\u0027ss\\u003dwörd', 'pÃ¤\\u0027\\\\\\u0027\\u0027ss\\u003dwÃ¶rd'])
    expect(masker.maskText(form)).toMatch(/^\*+$/);
});

test('a line that ends in the first letters of a secret is passed on at once, and the rest is still hidden', () => {
  const stream = new MaskedStream(new Masker(['dog-food-1234', 'my secret']));
  const push = (text) => stream.push(Buffer.from(text)).toString();
  expect(['started\n', 'og-food-1234\n', 'oh my\n', 'secret\n'].map(push)).toEqual([
    'started\n',
    '************\n',
    'oh ',
    '**\n******\n',
  ]);
});

test('an ordinary word is not taken for a secret that adds only quoting to it', () => {
  expect(new Masker(['secret$']).maskText('a secret, secret$ and secret\\$')).toBe('a secret, ******* and ********');
});

test('a short secret is not found in neighbouring words, but is across a wrapped line', () => {
  const masker = new Masker(['builder']);
  expect(masker.scan(Buffer.from('a build error')).hasSecret).toBe(false);
  expect(masker.maskText('a build error, buil\n  der!')).toBe('a build error, ****\n*****!');
});

test('a line that ends in an ellipsis is passed on at once, even if a secret has several lines', () => {
  const stream = new MaskedStream(new Masker(['first-line\nsecond-line']));
  expect(stream.push(Buffer.from('Deploying...\n')).toString()).toBe('Deploying...\n');
});

test('a stream holds back a bounded amount, however much white space follows the start of a secret', () => {
  const stream = new MaskedStream(new Masker(['hunter2-hunter3']));
  stream.push(Buffer.from('hunter2-'));
  for (let count = 0; count < 100; count++) stream.push(Buffer.alloc(1000, ' '));
  expect(stream.state?.pending.length ?? 0).toBeLessThan(20_000);
});

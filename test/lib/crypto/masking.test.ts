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
          `${parts.map((part) => (typeof part === 'string' ? part : values[part % values.length])).join('')}.`,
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
  expect([masker.mask(data).toString(), masker.containsSecret(data)]).toEqual([expected, true]);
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
    expect(masker.maskText(form)).toMatch(/^\*+$/);
  expect(masker.maskText('account')).toBe('account');
});

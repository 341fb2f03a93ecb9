import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MaskedStream, Masker } from '../../../src/lib/crypto/masking.ts';
import { describeWith } from '../../support/tools.ts';

const PUNCTUATION = [...'!"#$%&\'()+,-./:;<=>?@[\\]^_`{|}~ '];
const OTHERS = [...'\n\n\t\r\x07\x1b\x02é中😀\u00a0\u0085\u2028'];
const character = fc.oneof(
  fc.constantFrom(...'abnEu037'),
  fc.constantFrom(...PUNCTUATION),
  fc.constantFrom(...`'"\\$`),
);
const secretsFrom = (unit, minLength) =>
  fc.string({ unit, minLength, maxLength: 40, size: 'max' }).filter((text) => text === text.trim());
const anySecret = fc.oneof(
  secretsFrom(character, 6),
  secretsFrom(fc.oneof({ arbitrary: character, weight: 4 }, fc.constantFrom(...OTHERS)), 6),
);
/** test/support/setup.ts sets the seed, and the number of secrets. */
const SECRETS = ['ab$cd-efgh', "'$$\\\\'", 'a\nb\nc\nd', ...fc.sample(anySecret)];

/** Each command prints the variable X. What it prints around the value is only these words and quotes. */
const BASH_COMMANDS = [
  'export -p',
  'declare -p X',
  'Y=([0]="$X"); declare -p Y',
  'printf %q "$X"',
  `printf %s "\${X@Q}"`,
  `printf %s "\${X@A}"`,
  'set -x; : "$X"; X=$X; set +x',
];
const DASH_COMMANDS = ['export -p', 'set -x; : "$X"; set +x'];
const AROUND = /declare -[xa]|export|set \+x|\[0\]=|[XY]=|\+ :?|\$'|[\s'"()*]/g;

/** Runs `command` for each secret, in one shell. */
function printEach(shell, locale, command, secrets) {
  const script = `exec 2>&1; unset PWD OLDPWD SHLVL _ LC_ALL; export X; for X; do ${command}; printf '\\0'; done`;
  const args = [...(shell === 'bash' ? ['--norc'] : []), '-c', `LANG=${locale}; ${script}`, shell, ...secrets];
  const printed = execFileSync(shell, args, { env: {}, maxBuffer: 2 ** 28, stdio: 'pipe' });
  return printed
    .toString('latin1')
    .split('\0')
    .slice(0, -1)
    .map((text) => Buffer.from(text, 'latin1'));
}

/** `set` prints every variable, and the line for `Z` marks where that of X ends. */
function printEachWithSet(shell, locale) {
  return printEach(shell, locale, 'Z=end; set', SECRETS).map((all) =>
    all.subarray(all.indexOf('\nX=') + 1, all.lastIndexOf('\nZ=')),
  );
}

const maskers = new Map();

/** Checks that only `around` is left of each output, both when it is masked whole and when it comes in small pieces. */
function expectHidden(secrets, outputs, around, label) {
  expect(outputs.length, label).toBe(secrets.length);
  for (const [index, output] of outputs.entries()) {
    if (!maskers.has(secrets[index])) maskers.set(secrets[index], new Masker([secrets[index]]));
    const masker = maskers.get(secrets[index]);
    const { masked, hasSecret } = masker.scan(output);
    const stream = new MaskedStream(masker);
    const pieces = [];
    const size = 1 + (index % 13);
    for (let at = 0; at < output.length; at += size) pieces.push(stream.push(output.subarray(at, at + size)));
    const streamed = Buffer.concat([...pieces, stream.flush()]);
    const shown = [masked, streamed].map((text) => text.toString().replace(around, ''));
    const context = `${label} printed ${JSON.stringify(secrets[index])} as ${output}, masked as ${masked}`;
    expect([hasSecret, stream.hasMasked, ...shown], context).toEqual([true, true, '', '']);
  }
}

describeWith(['dash'], 'nothing of a secret shows', () => {
  test.each([
    ['bash', 'C', BASH_COMMANDS],
    ['bash', 'C.UTF-8', BASH_COMMANDS],
    ['dash', 'C', DASH_COMMANDS],
    ['dash', 'C.UTF-8', DASH_COMMANDS],
  ])('when %s quotes it in the locale %s', (shell, locale, commands) => {
    for (const command of commands) expectHidden(SECRETS, printEach(shell, locale, command, SECRETS), AROUND, command);
    expectHidden(SECRETS, printEachWithSet(shell, locale), AROUND, 'set');
  });

  test('when it is quoted again and again', () => {
    const secrets = SECRETS.filter((secret) => /^[ -~]*$/.test(secret)).map((secret) => `key${secret}123`);
    const command = `printf -v X %q "\${X@Q}"; X=\${X@Q}; set -x; : "$X"; set +x; declare -p X`;
    expectHidden(secrets, printEach('bash', 'C', command, secrets), RegExp(`${AROUND.source}|\\\\`, 'g'), command);
  });

  test('in JSON, in a URL, or in base64 at any offset and width', () => {
    const check = (encode, around) =>
      expectHidden(
        SECRETS,
        SECRETS.map((secret) => Buffer.from(encode(secret))),
        around,
        `${encode}`,
      );
    const toBase64 = (text, encoding = 'base64') => Buffer.from(text).toString(encoding);
    check((secret) => JSON.stringify(secret), /^"|"$|\*/g);
    check((secret) => encodeURIComponent(secret), /\*/g);
    check((secret) => `${new URLSearchParams({ X: secret })}`, /^X=|\*/g);
    check((secret) => toBase64(`${secret}\n`), /\*/g);
    // The character at each end is partly the neighbouring bytes'.
    check((secret) => toBase64(`u:${secret}`, 'base64url'), /^dT.|[^*]?$|\*/g);
    check((secret) => toBase64(`${'u'.repeat(49)}${secret}`).replace(/.{76}/, '$&\n'), /^.{66}|[^*]?\n?=*\n?$|[*\n]/g);
  });
});

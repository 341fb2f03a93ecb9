import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { readConfig, readConfigFile } from '../../../src/app/config/config-file.ts';
import { renderConfigReference } from '../../../src/app/config/reference.ts';
import { configFromFile, configFromFlags } from '../../../src/app/config/server-config.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln, PROJECT } from '../../support/processes.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { validConfig } from '../../support/server.ts';

const listProblems = (text) =>
  readConfig(text).problems.map(({ line, column, severity, message }) => `${line}:${column} ${severity} ${message}`);
const parseStorage = (yaml) => validConfig(configWith(casOver(yaml))).instances[0].cas.storage;
const VALID_CONFIG = `# Größe ✓\n${configWith(casOver('!lru-storage {size: 1M}'))}`;

function writeTempFile(contents) {
  const path = join(tempDir(), 'server.yml');
  writeFileSync(path, contents);
  return path;
}

test('every mistake is reported at once, each with its position and its fix', () => {
  const text = `server:
  - !channel
    port: 99999
    insecure-mode: maybe
authorisation:
  method: jwt
instances:
  - name: main
    storages:
      - !disk-storge &disk
        path: /x
      - !lru-storage &memory
        sise: 1G
    services:
      - !cas
        storage: *memroy
      - !action-cache
        cache: *memory
`;
  expect(listProblems(text)).toEqual([
    '3:11 error expected a whole number from 0 to 65535, not "99999"',
    '4:20 error expected yes or no (or true or false), not "maybe"',
    '5:1 error unknown key "authorisation"; did you mean authorization?',
    '10:9 error unknown tag !disk-storge; did you mean !disk-storage?',
    '12:9 error size is required: a size',
    '13:9 error unknown key "sise"; did you mean size?',
    '16:18 error no anchor &memroy comes before this; did you mean memory?',
    '18:16 error a !lru-storage cannot be used as the action cache here; expected a tag such as !lru-action-cache',
  ]);
});

test.each([
  ['', '1:1 error the file is empty'],
  ['description: >\n\t- one\n\t- two\n', '2:1 error YAML cannot be indented with tabs'],
  ['a:\u00a0b\nc: d', '1:3 error this is a no-break space'],
  [`${VALID_CONFIG}authorisation: {method: jwt, audience: &audience kiln}`, 'did you mean authorization?'],
  [
    configWith(casOver('!sql-storage {connection-string: "postgresql://a/b?sslmode=verify"}')),
    'sslmode must be one of',
  ],
  [
    configWith(casOver('!sql-storage {connection-string: "postgresql:///b?host=a,b,c&port=1,2"}')),
    '3 hosts and 2 ports',
  ],
  [configWith(casOver('!redis-storage {sentinels: ["a:26379"]}')), 'sentinel-master-name is required'],
  ['server: [', '1:10 error not valid YAML'],
  ['- a list', 'expected a mapping'],
  [configWith('&self !cas {storage: !sql-index {storage: *self}}'), 'cannot be used as the storage'],
  [configWith(casOver('!sql-index {storage: *served}')), 'this alias is circular'],
  [configWith(casOver('!gcs-storage {bucket: b}')), '!gcs-storage is not supported'],
  [configWith('!execution {}'), 'storage is required'],
  [configWith(casOver('!sql-storage {connection-string: "sqlite://"}')), 'in memory is not supported'],
  [configWith(casOver('!remote-storage {url: "http://elsewhere"}'), '*'), 'instance-name is required'],
  [
    `${configWith(casOver('!sql-index {storage: !remote-storage {url: "x:1"}}'))}cleanup: [{index: *served, high-watermark: 2, low-watermark: 1}]`,
    'cannot be cleaned',
  ],
  [
    configWith(
      casOver(
        '!sql-index {sql: &db !sql-connection {}, storage: !sql-index {sql: *db, storage: !lru-storage {size: 1M}}}',
      ),
    ),
    'same place',
  ],
])('the mistake in %j is named', (text, problem) => {
  expect(listProblems(text)).toEqual([expect.stringContaining(problem)]);
  expect(readConfig(text).file).toBeUndefined();
});

test.each([
  '!sql-storage {connection-string: "mysql://u:hunter2@h/d"}',
  '!remote-storage {url: "https://u:hunter2@h"}',
  '!redis-storage {password: "hunter2" oops}',
  '!redis-storage {password: [hunter2]}',
  '!redis-storage {password: !hunter2 }',
  '!redis-storage {password: *hunter2 }',
  '!redis-storage {password:hunter2}',
  '!redis-storage {password: !expand-vars pa$hunter2, port: none}',
  '!sql-storage {connection-string: "postgresql://u:hunter2@h:port/d"}',
])('the mistake in %s is reported without the password', (yaml) => {
  const report = listProblems(configWith(casOver(yaml))).join();
  expect(report).toContain('error');
  expect(report).not.toContain('hunter2');
});

describe('the format', () => {
  test('has the booleans of YAML 1.1, underscores, merges, sizes and durations', () => {
    const text = `x-base: &base {window_size: 5, fallback_on_get: On}\n${configWith(
      casOver(
        '!sql-index {<<: *base, window-size: 7, automigrate: NO, refresh-accesstime-older-than: {hours: 1.5, minutes: 1}, storage: !lru-storage {size: 256mb}}',
      ),
    )}`;
    const read = {
      windowSize: 7,
      fallbackOnGet: true,
      automigrate: false,
      refreshAccesstimeOlderThan: 91 * 60_000,
      storage: { size: 2 ** 28 },
    };
    expect(validConfig(text).instances[0].cas.storage).toMatchObject(read);
    expect(parseStorage('!redis-storage {password: 0123, host: no}')).toMatchObject({ password: '0123', host: 'no' });
  });

  test('accepts an unescaped database password, and reports inline keys that a connection overrides', () => {
    const { connectionString } = parseStorage(
      '!sql-storage {connection-string: "postgresql+psycopg2://u:a#b/c?d@h/db"}',
    );
    expect(decodeURIComponent(new URL(connectionString).password)).toBe('a#b/c?d');
    const both = configWith(casOver('!redis-storage {redis: !redis-connection {}, db: 2}'));
    expect(listProblems(both)).toEqual([expect.stringContaining('notice db has no effect beside redis')]);
  });

  test('defers no writes behind an index, and cleans no blob that a cache in front may still report', () => {
    const deferred =
      '!with-cache-storage {cache: &m !lru-storage {size: 1M}, fallback: *m, defer-fallback-writes: yes}';
    const storage = `!redis-fmb-cache {redis: !redis-connection {}, ttl-secs: 90, storage: &index !sql-index {storage: ${deferred}}}`;
    const text = `${configWith(casOver(storage))}cleanup: [{index: *index, high-watermark: 2, low-watermark: 1}]`;
    expect(listProblems(text)).toEqual([expect.stringContaining('no effect behind an index')]);
    expect(validConfig(text).cleanup).toMatchObject([
      { onlyIfUnusedFor: 90_000, index: { storage: { deferFallbackWrites: false } } },
    ]);
  });

  test('does not compare values whose variables are unset', () => {
    const marks = 'high-watermark: !expand-vars $KILN_UNSET_A, low-watermark: !expand-vars $KILN_UNSET_B';
    const text = `${configWith(casOver('!sql-index {storage: !lru-storage {size: 1M}}'))}cleanup: [{index: *served, ${marks}}]`;
    expect(readConfig(text).problems.map(({ severity }) => severity)).toEqual(['warning', 'warning']);
  });

  test('makes an alias the same object', () => {
    const [{ cas, byteStream }] = validConfig(VALID_CONFIG).instances;
    expect(cas.storage).toBe(byteStream.storage);
  });

  test('expands homes, variables and files, and warns of those that are missing', () => {
    const secret = writeTempFile(' hunter2\r\n');
    vi.stubEnv('HOME', join(secret, '..')).stubEnv('KILN_TEST_PORT', '7000');
    thisTest.defer(() => vi.unstubAllEnvs());
    const keys =
      'password: !read-file ~/server.yml, port: !expand-vars $KILN_TEST_PORT, host: !expand-path "~/$KILN_TEST_PORT"';
    expect(parseStorage(`!redis-storage {${keys}}`)).toMatchObject({
      password: 'hunter2',
      port: 7000,
      host: join(secret, '../7000'),
    });
    const missing = configWith(
      casOver('!redis-storage {port: !expand-vars $KILN_UNSET, password: !read-file /no/such/file}'),
    );
    expect(listProblems(missing)).toEqual([
      expect.stringContaining('warning the variable KILN_UNSET'),
      expect.stringContaining('warning cannot read /no/such/file'),
    ]);
    expect(readConfig(missing).file).toBeDefined();
  });

  test.each([
    ['a byte-order mark and CRLF', Buffer.from(`\ufeff${VALID_CONFIG.replaceAll('\n', '\r\n')}`)],
    ['UTF-16', Buffer.from(`\ufeff${VALID_CONFIG}`, 'utf16le')],
    ['big-endian UTF-16 with no mark', Buffer.from(VALID_CONFIG, 'utf16le').swap16()],
  ])('reads the same with %s', (_, bytes) => {
    expect(readConfigFile(writeTempFile(bytes))).toMatchObject({ file: validConfig(VALID_CONFIG), problems: [] });
  });

  test('is bounded in size, depth and expansion', () => {
    expect(() => readConfigFile(writeTempFile('#'.repeat(2 ** 20 + 1)))).toThrow('larger than 1 MiB');
    const levels = Array.from({ length: 30 }, (_, n) => `x-${n + 1}: &a${n + 1} {<<: [*a${n}, *a${n}]}`);
    expect(listProblems(['x-0: &a0 {}', ...levels, '<<: *a30'].join('\n'))).toEqual([
      expect.stringContaining('too complex'),
    ]);
    expect(listProblems('['.repeat(50_000))).toEqual([expect.stringContaining('error')]);
  });
});

describe('the commands', () => {
  test('lint opens nothing, exits 0 with notices and warnings, and 1 with an error', async () => {
    const path = writeTempFile(
      `${configWith(casOver('!disk-storage {path: /dev/null/store}'))}thread-pool-size: 9\nauthorization: {method: headers, acl-config: /dev/null/acl}\n`,
    );
    const { code, stdout } = await kiln(['server', 'lint', path]).exited;
    expect([code, ...stdout.split('\n').slice(0, 2)]).toEqual([
      0,
      `${path}:3:1: notice: thread-pool-size has no effect: Kiln has no thread pools`,
      `${path}:4:46: warning: there is no file /dev/null/acl`,
    ]);
    expect(await kiln(['server', 'start', path]).exited).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('4:46: error'),
    });
    expect((await kiln(['server', 'lint', writeTempFile('servre: 1')]).exited).code).toBe(1);
  });

  test("a bare name is looked for in BuildGrid's config directory", async () => {
    const home = tempDir();
    mkdirSync(join(home, 'buildgrid'));
    writeFileSync(join(home, 'buildgrid/mine.yml'), VALID_CONFIG);
    expect((await kiln(['server', 'lint', 'mine.yml'], { env: { XDG_CONFIG_HOME: home } }).exited).code).toBe(0);
  });

  test('--print-config prints a file that is equivalent to the flags', async () => {
    const flags = [
      '--data-dir',
      '/a "b": #c',
      '--max-size',
      '1.5G',
      '--slots',
      '3',
      '--platform',
      'k=v=w',
      '--limit',
      'drain=90s',
    ];
    const { stdout } = await kiln(['server', 'start', '--print-config', ...flags]).exited;
    const same = {
      dataDir: '/a "b": #c',
      maxSize: 1.5 * 2 ** 30,
      slots: 3,
      platform: [['k', 'v=w']],
      limit: { drain: 90_000 },
    };
    expect(configFromFile(validConfig(stdout))).toEqual({
      ...configFromFlags(same),
      flagLimits: {},
      source: expect.anything(),
    });
  });

  test('the reference page matches the schema: run npm run docs', () => {
    expect(readFileSync(join(PROJECT, 'docs/config-reference.md'), 'utf8')).toBe(renderConfigReference());
  });
});

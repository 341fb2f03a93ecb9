import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseHostPattern, parseNetwork } from '../../../src/app/config/fetch-rules.ts';
import { findAddressViolation, findUrlViolation } from '../../../src/cache/assets/fetch-policy.ts';

/* These tests only check URLs and addresses as text. They open no connections. */

const DEFAULT_POLICY = { hosts: ['*'], networks: [] };
const allows = (url, policy) => findUrlViolation(new URL(url), { ...DEFAULT_POLICY, ...policy }) === undefined;

test.each([
  ...['127.0.0.1', '127.255.0.9', '0.0.0.0', '0.1.2.3', '10.0.0.1', '172.16.0.1', '172.31.255.255', '192.168.1.1'],
  ...['169.254.169.254', '100.64.0.1', '192.0.0.8', '198.18.0.1', '224.0.0.1', '240.0.0.1', '255.255.255.255'],
  ...['::', '::1', 'fe80::1', 'fe80::1%eth0', 'fc00::1', 'fd00:ec2::254', 'fec0::1', 'ff02::1'],
  ...['::7f00:1', '::ffff:127.0.0.1', '64:ff9b::a00:1', '64:ff9b:1::1', '2002:7f00:1::', '2001::1'],
])('%s is not public', (address) => {
  expect(findAddressViolation(address, DEFAULT_POLICY)).toContain('not a public address');
});

test.each(['8.8.8.8', '172.32.0.1', '100.128.0.1', '2606:4700::1', '::ffff:8.8.8.8', '64:ff9b::808:808'])(
  '%s is public',
  (address) => expect(findAddressViolation(address, DEFAULT_POLICY)).toBeUndefined(),
);

test('an address gets the same answer however a URL spells it', () => {
  const firstBytes = fc.constantFrom(8, 10, 127, 169, 172, 192);
  fc.assert(
    fc.property(firstBytes, fc.constantFrom(0, 16, 168, 254), fc.nat(255), fc.nat(255), (...bytes) => {
      const dotted = bytes.join('.');
      const number = Buffer.from(bytes).readUInt32BE();
      const octal = bytes.map((byte) => `0${byte.toString(8)}`).join('.');
      const spellings = [
        number,
        `0x${number.toString(16)}`,
        octal,
        `${dotted}.`,
        `[::ffff:${dotted}]`,
        `a.com@${dotted}`,
      ];
      const answers = spellings.map((host) => allows(`http://${host}/`));
      expect(new Set(answers)).toEqual(new Set([findAddressViolation(dotted, DEFAULT_POLICY) === undefined]));
    }),
  );
});

test('an allowed network opens that range and no other', () => {
  const networks = ['10.1.0.0/16', 'fd00::1'].map(parseNetwork);
  const hosts = ['10.1.2.3', '[::ffff:10.1.2.3]', '[fd00::1]', '10.2.0.1', '[fd00::2]'];
  expect(hosts.map((host) => allows(`https://${host}`, { networks }))).toEqual([true, true, true, false, false]);
});

test.each([
  ['https://Example.com./a', true],
  ['http://a.b.mirror.org:8080', true],
  ['https://bücher.example', true],
  ['https://mirror.org', false],
  ['https://evilmirror.org', false],
  ['https://example.com.evil.net', false],
  ['https://example.com@evil.net', false],
  ['ftp://example.com', false],
  ['file://example.com/etc/passwd', false],
])('with a list of hosts, %s is allowed: %s', (url, isAllowed) => {
  expect(allows(url, { hosts: ['EXAMPLE.com', '*.mirror.org', 'bücher.example'].map(parseHostPattern) })).toBe(
    isAllowed,
  );
});

test('a malformed host pattern or network is refused', () => {
  for (const text of ['https://a.com', 'a.com:80', 'a.*.com', ''])
    expect(() => parseHostPattern(text)).toThrow('a host');
  for (const text of ['10.0.0.0/33', '10/8', 'a.com', '']) expect(() => parseNetwork(text)).toThrow('a range');
});

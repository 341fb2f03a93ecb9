import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { readConfig } from '../../../src/app/config/config-file.ts';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { CLIENT_SECRET_VARIABLE, parseOidcRoleFlag } from '../../../src/app/config/oidc-flags.ts';
import { configFromFile, configFromFlags } from '../../../src/app/config/server-config.ts';
import { PROJECT } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, validConfig } from '../../support/server.ts';

/* These tests only read configs, so no issuer that they name is contacted. */

const GITHUB = 'https://token.actions.githubusercontent.com';
const OIDC = { issuer: 'https://id.example', 'client-id': 'kiln', rules: [{ group: 'g', role: 'read' }] };

const findErrors = (text) =>
  readConfig(text)
    .problems.filter(({ severity }) => severity === 'error')
    .map(({ message }) => message);
const check = (section) => findErrors(`authorization: ${JSON.stringify({ method: 'oidc', ...section })}`);
const entryOf = (issuer, claims, more) => ({
  name: 'ci',
  issuer,
  audience: 'kiln',
  rules: [{ claims, role: 'read' }],
  ...more,
});

test.each([
  [GITHUB, { repository: 'acme/*' }, true],
  [GITHUB, { sub: 'repo:acme/app:*' }, true],
  [GITHUB, { repository_owner_id: 65 }, true],
  [GITHUB, {}, false],
  [GITHUB, { ref: 'refs/heads/main' }, false],
  [GITHUB, { repository: '*/app' }, false],
  [GITHUB, { repository: ['acme/app', 'acme*'] }, false],
  [GITHUB, { sub: 'repo:acme*' }, false],
  [GITHUB, { job_workflow_ref: 'acme/app/.github/workflows/ci.yml@refs/heads/main' }, false],
  ['https://gitlab.com', { project_path: 'acme/tools/*' }, true],
  ['https://gitlab.com', { ref_protected: true }, false],
  ['https://agent.buildkite.com', { organization_slug: 'acme' }, true],
  ['https://agent.buildkite.com', { pipeline_slug: 'app' }, false],
  ['https://cluster.example', { sub: 'system:serviceaccount:ci:*' }, true],
  ['https://cluster.example', {}, false],
  ['https://cluster.example', { aud: 'kiln', sub: '*' }, false],
])('a rule for %s with the claims %j is accepted: %s', (issuer, claims, isAccepted) => {
  const errors = check({ 'trusted-issuers': [entryOf(issuer, claims)] });
  expect(errors).toEqual(isAccepted ? [] : [expect.stringMatching(/^rule 1: .*would admit/)]);
});

const ENTRY = entryOf('https://ci.example', { sub: 'job' });
const withRule = (rule, more) => ({ oidc: { ...OIDC, rules: [{ role: 'read', ...rule }], ...more } });

test.each([
  [{}, 'needs oidc, trusted-issuers or both'],
  [{ method: 'none', oidc: OIDC }, 'would restrict nobody'],
  [{ method: 'headers', 'trusted-issuers': [ENTRY] }, 'would restrict nobody'],
  [{ oidc: { ...OIDC, issuer: 'http://id.example' } }, 'starts with https://'],
  [{ oidc: { ...OIDC, issuer: 'https://id.example/.well-known/openid-configuration' } }, 'give the issuer itself'],
  [{ oidc: { ...OIDC, issuer: 'https://login.microsoftonline.com/common/v2.0' } }, 'anyone can sign in'],
  [{ oidc: { ...OIDC, issuer: 'https://accounts.google.com' } }, 'Google sends no groups'],
  [withRule({ everyone: true }, { issuer: 'https://accounts.google.com' }), 'anyone can get a Google account'],
  [{ oidc: { ...OIDC, 'request-parameters': { redirect_uri: 'x' } } }, 'sets the parameter redirect_uri itself'],
  [withRule({ group: 'g', scope: null }), 'scope has no value'],
  [withRule({}), 'a rule needs group'],
  [withRule({ claims: { team: null }, group: 'g' }), 'has no value to match'],
  [withRule({ group: 'g', role: 'admin', scope: 'user/{name}' }), 'cannot have a scope'],
  [withRule({ group: 'g', scope: '{name}' }), 'start it with a fixed part'],
  [{ 'trusted-issuers': [{ ...ENTRY, audience: undefined }] }, 'audience is required'],
  [{ 'trusted-issuers': [{ ...ENTRY, name: 'a:b' }] }, 'lower-case letters'],
  [{ 'trusted-issuers': [{ ...ENTRY, issuer: 'kubernetes/serviceaccount' }] }, 'set jwks-url or jwks-file'],
  [{ 'trusted-issuers': [ENTRY, { ...ENTRY, issuer: 'https://other.example' }] }, 'two entries have the name'],
  [{ 'trusted-issuers': [ENTRY, { ...ENTRY, name: 'other' }] }, 'two entries have the issuer'],
])('a section is refused with its cause (case %#)', (section, text) => {
  expect(check(section)).toEqual([expect.stringContaining(text)]);
});

test('single sign-on needs the web UI, and its flags do not mix with a config file', () => {
  const file = validConfig(`${LOOPBACK_CHANNEL}
authorization: ${JSON.stringify({ method: 'oidc', oidc: OIDC })}
instances: [{name: '', services: [!cas {storage: !lru-storage {size: 1M}}]}]`);
  expect(() => configFromFile(file)).toThrow('needs `http` and `builds`');
  expect(() => configFromFile(file, { oidcIssuer: OIDC.issuer })).toThrow('set authorization.oidc.issuer there');
});

test('the flags take the client secret from a variable, and never print it', () => {
  vi.stubEnv(CLIENT_SECRET_VARIABLE, 'a: "secret" $HOME');
  thisTest.defer(() => vi.unstubAllEnvs());
  const oidcRole = ['admin=group:CN=Build,OU=x=y', 'write:user/{name}=domain:example.com'].map(parseOidcRoleFlag);
  const flags = { oidcIssuer: OIDC.issuer, oidcClientId: 'kiln', oidcGroupsClaim: 'roles', oidcRole };
  expect(formatDefaultConfig(flags)).not.toContain('"secret"');
  expect(configFromFlags(flags).authorization).toMatchObject({
    method: 'keys',
    oidc: {
      clientSecret: 'a: "secret" $HOME',
      groupsClaim: 'roles',
      rules: [
        { group: ['CN=Build,OU=x=y'], role: 'admin' },
        { domain: ['example.com'], role: 'write', scope: 'user/{name}' },
      ],
    },
  });
  expect(() => configFromFlags({ ...flags, oidcRole: undefined })).toThrow(
    'needs --oidc-issuer, --oidc-client-id and --oidc-role',
  );
  expect(() => parseOidcRoleFlag('admin=build-team')).toThrow('expected ROLE=group:NAME');
  expect(() => parseOidcRoleFlag('owner=everyone')).toThrow('is not one of');
});

test('the configs in docs/sign-in.md are valid', () => {
  const page = readFileSync(join(PROJECT, 'docs/sign-in.md'), 'utf8');
  const blocks = [...page.matchAll(/```yaml\n(authorization:.*?)```/gs)].map(([, block]) => block);
  expect(blocks.length).toBeGreaterThan(1);
  const connection = 'connections: [!sql-connection &sql {connection-string: "sqlite:///keys.sqlite"}]';
  for (const block of blocks) expect(findErrors(`${connection}\n${block}`)).toEqual([]);
});

import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { describe, it } from 'vitest';

export const NGINX = existsSync('/usr/sbin/nginx') ? '/usr/sbin/nginx' : 'nginx';

/** Debian keeps them off the PATH. */
export function postgresProgram(name) {
  const root = '/usr/lib/postgresql';
  return existsSync(root) ? `${root}/${readdirSync(root).sort().at(-1)}/bin/${name}` : name;
}

const PROBES = {
  bazel: ['bazel', '--version'],
  'g++': ['g++', '--version'],
  PostgreSQL: [postgresProgram('initdb'), '--version'],
  Redis: ['redis-server', '--version'],
  nginx: [NGINX, '-v'],
  chromium: ['chromium', '--version'],
  snapshots: [
    'sh',
    '-c',
    'test $(id -u) = 0 && criu check && runc --version && nbdfuse --version && slirp4netns --version',
  ],
  skopeo: ['sh', '-c', 'skopeo --version && umoci --version'],
  git: ['git', '--version'],
  ccache: ['ccache', '--version'],
  openssl: ['openssl', 'version'],
  promtool: ['promtool', '--version'],
  bubblewrap: ['bwrap', '--unshare-all', '--ro-bind', '/', '/', '--proc', '/proc', 'true'],
};

/** A suite that needs system tools. Without them it is skipped, except in CI, where it fails. */
export function describeWith(tools, name, body) {
  const missing = tools.filter((tool) => spawnSync(PROBES[tool][0], PROBES[tool].slice(1)).status !== 0);
  if (missing.length === 0) return describe(name, body);
  const advice = `"${name}" needs a working ${missing.join(' and ')}: run scripts/install-test-tools (Debian 12)`;
  return it(name, ({ skip }) => {
    if (process.env.CI === 'true') throw new Error(advice);
    process.stderr.write(`Skipped: ${advice}\n`);
    skip(advice);
  });
}

import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { readConfigFile } from '../../../src/app/config/config-file.ts';
import { configFromFile } from '../../../src/app/config/server-config.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { authority } from '../../support/certificates.ts';
import { TestClient } from '../../support/client.ts';
import { gate } from '../../support/gate.ts';
import { request } from '../../support/http.ts';
import { generateKey } from '../../support/keys.ts';
import { tempDir } from '../../support/scope.ts';
import { freePort } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { CHART, helm, preparePod, render, startPod } from './pods.ts';

const FLEET = join(CHART, 'examples/fleet.yaml');
const KEYS = { worker: generateKey(), read: generateKey(), admin: generateKey() };
const BOOT = { timeout: 120_000, interval: 100 };

function createTlsSecret() {
  const ca = authority();
  const { cert, key } = ca.issue('localhost');
  const read = (path) => readFileSync(path, 'utf8');
  return { 'ca.crt': read(ca.cert), 'tls.crt': read(cert), 'tls.key': read(key) };
}

/** Reads a pod's config as Kiln would in that pod, and expects it to have nothing to say. */
function lintConfig({ root, env }) {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  const { file, problems } = readConfigFile(join(root, 'etc/kiln/server.yml'));
  expect(problems).toEqual([]);
  return configFromFile(file);
}

afterEach(() => vi.unstubAllEnvs());

describeWith(['helm', 'openssl', 'promtool'], 'the Helm chart', () => {
  test('passes helm lint in both modes', async () => {
    for (const output of await Promise.all([helm(['lint', '--strict']), helm(['lint', '--strict'], FLEET)])) {
      expect(output).toContain('0 chart(s) failed');
    }
  });

  test.each([
    [{ mode: 'fleet' }, 'a fleet needs fleet.database.urlSecret.name'],
    [{ workers: { default: {} } }, 'set keysSecret.name'],
    [{ workers: { default: { slot: 4 } } }, "'slot' not allowed"],
    [{ signIn: { oidc: { 'client-secret': 'x' } } }, 'put the client secret in a Secret'],
  ])('refuses %j', async (values, message) => {
    await expect(render(values)).rejects.toThrow(message);
  });

  test('gives one machine, by default, a valid config and no Secret to wait for', async () => {
    const find = await render();
    const config = lintConfig(preparePod(find, find('StatefulSet', 'kiln'), {}));
    expect(config).toMatchObject({ fixedFleet: true, worker: { sandbox: 'bubblewrap' }, limits: { drainDelay: 0 } });
  });

  test("gives a fleet's replicas and its migration valid configs, with the ingress's addresses", async () => {
    const find = await render(FLEET, {
      tlsSecret: { name: 'tls' },
      fleet: {
        migration: { urlSecret: { name: 'owner' } },
        redis: { caSecret: { name: 'tls' }, sentinel: { masterName: 'main', addresses: ['a:26379', 'b:26379'] } },
      },
    });
    const secrets = {
      'kiln-keys': KEYS,
      'kiln-encryption': { 'secret-key': generateKey() },
      'kiln-database': { url: 'postgresql://server@127.0.0.1/kiln' },
      'kiln-redis': { password: 'hunter2' },
      owner: { url: 'postgresql://owner@127.0.0.1/kiln' },
      'kiln-oidc': { 'client-secret': 'hunter3' },
      tls: createTlsSecret(),
    };
    const replicas = find('Deployment', 'kiln');
    const { http, publicGrpcUrl, limits, fixedFleet, builds } = lintConfig(preparePod(find, replicas, secrets));
    expect([http.publicUrl, publicGrpcUrl]).toEqual(['https://kiln.example.com', 'grpcs://grpc.kiln.example.com']);
    expect(http.hosts).toEqual(expect.arrayContaining(['kiln', 'kiln.ci.svc', 'kiln.example.com']));
    expect([fixedFleet, builds.sql.automigrate, limits.drainDelay]).toEqual([false, false, 10 * SECOND]);
    const grace = replicas.spec.template.spec.terminationGracePeriodSeconds * SECOND;
    expect(grace).toBeGreaterThan(limits.drainDelay + 2 * limits.drain);

    const migration = preparePod(find, find('Job', 'kiln-migrate'), secrets);
    expect(lintConfig(migration).builds.sql.connectionString).toBe(secrets.owner.url);
    // A runner must not hold the server's private key.
    const runner = preparePod(find, find('Deployment', 'kiln-runner-workflows'), secrets);
    expect(readdirSync(join(runner.root, 'run/kiln/ca'))).toEqual(['ca.crt']);
    expect(runner.args).toContain('--server-alias=grpcs://grpc.kiln.example.com');
  });

  test('runs one machine over TLS, whose pool scales up from zero and drains', { timeout: 240_000 }, async () => {
    const [grpcPort, httpPort, probePort] = [await freePort(), await freePort(), await freePort()];
    const find = await render({
      listenHost: '127.0.0.1',
      service: { grpcPort, httpPort },
      keysSecret: { name: 'keys' },
      tlsSecret: { name: 'tls' },
      single: { worker: { slots: 0 } },
      workers: { large: { sandbox: 'none', slots: 2, autoscaling: { enabled: true, minReplicas: 0 } } },
      autoscaler: { prometheusUrl: 'http://prometheus:9090' },
      serviceMonitor: { enabled: true },
    });
    const secrets = { keys: KEYS, tls: createTlsSecret() };
    const serverPod = preparePod(find, find('StatefulSet', 'kiln'), secrets);
    const server = startPod(serverPod);
    await expect.poll(server.probe, BOOT).toEqual([200, 200, 200]);

    // The pool has no worker. Its job is accepted, and shows in what the ServiceMonitor scrapes.
    const credentials = { token: KEYS.admin, serverCert: join(serverPod.root, 'run/kiln/tls/ca.crt') };
    const client = new TestClient(`grpcs://localhost:${grpcPort}`, { credentials });
    const held = gate();
    const platform = { Pool: 'large', EstimatedCPU: '2' };
    const { done } = await client.start(await client.action({ run: `${held.command}; exit 5`, platform }));
    const [{ scheme, path, authorization, tlsConfig }] = find('ServiceMonitor', 'kiln').spec.endpoints;
    const { name, key } = authorization.credentials;
    const headers = { host: tlsConfig.serverName, authorization: `Bearer ${secrets[name][key]}` };
    const scraped = await request(`${scheme}://127.0.0.1:${httpPort}${path}`, { headers, rejectUnauthorized: false });
    const { minReplicaCount, triggers } = find('ScaledObject', 'kiln-worker-large').spec;
    expect([minReplicaCount, triggers[0].metadata.threshold]).toEqual([0, '2']);
    expectQueryToGive(triggers[0].metadata.query, scraped.text, 2);

    const workerPod = preparePod(find, find('Deployment', 'kiln-worker-large'), secrets);
    const args = workerPod.args.map((arg) =>
      arg.replace('kiln.ci.svc', 'localhost').replace(/:8081$/, `:${probePort}`),
    );
    const worker = startPod({ ...workerPod, args }, { 8081: probePort });
    await expect.poll(worker.probe, BOOT).toEqual([200, 200, 200]);
    await expect.poll(held.arrivals).toBe(1);
    worker.child.kill('SIGTERM');
    await expect.poll(worker.probe).toEqual([200, 503, 200]);
    held.open();
    expect([(await done).result.exitCode, (await worker.exited).code]).toEqual([5, 0]);
    server.child.kill('SIGTERM');
    expect((await server.exited).code).toBe(0);
  });
});

/** Has Prometheus evaluate a query over three replicas that each report `page`, beside another release with more demand. */
function expectQueryToGive(query, page, value) {
  const samples = [...page.matchAll(/^(kiln_slots_wanted\{.*)\} (\S+)$/gm)];
  const series = samples.flatMap(([, start, values]) => [
    ...['a', 'b', 'c'].map((pod) => ({ series: `${start},namespace="ci",service="kiln",pod="${pod}"}`, values })),
    { series: `${start},namespace="other",service="kiln",pod="a"}`, values: '100' },
  ]);
  const check = { expr: query, eval_time: '0m', exp_samples: [{ labels: '{}', value }] };
  const file = join(tempDir(), 'test.yml');
  writeFileSync(file, JSON.stringify({ tests: [{ interval: '1m', input_series: series, promql_expr_test: [check] }] }));
  const { status, stdout, stderr } = spawnSync('promtool', ['test', 'rules', file], { encoding: 'utf8' });
  expect(status, stdout + stderr).toBe(0);
}

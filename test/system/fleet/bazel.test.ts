import { appendFileSync, chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { exampleWorkspace, run } from '../../support/bazel.ts';
import { api } from '../../support/builds.ts';
import { gate } from '../../support/gate.ts';
import { request } from '../../support/http.ts';
import { createKey, generateKey } from '../../support/keys.ts';
import { kiln, PROJECT, workerProcess } from '../../support/processes.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { daemon, freePort } from '../../support/services.ts';
import { describeWith, NGINX } from '../../support/tools.ts';
import { startFleetServices } from './services.ts';

/** deploy/nginx.conf, moved to loopback and a temporary folder. */
async function startProxy(ports, { webPort, httpPorts }) {
  const [folder, port] = [tempDir(), await freePort()];
  chmodSync(folder, 0o755);
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${folder}/${name};`,
  );
  const config = readFileSync(join(PROJECT, 'deploy/nginx.conf'), 'utf8')
    .replace(/kiln-(\d):50051/g, (_, n) => `127.0.0.1:${ports[n - 1]}`)
    .replace(/kiln-(\d):8080/g, (_, n) => `127.0.0.1:${httpPorts[n - 1]}`)
    .replace('listen 8080', `listen 127.0.0.1:${webPort}`)
    .replace('listen 50050', `listen 127.0.0.1:${port}`)
    .replace('http {', `http { ${paths.join(' ')}`);
  writeFileSync(join(folder, 'nginx.conf'), `daemon off; pid ${folder}/pid; error_log stderr notice;\n${config}`);
  const argv = [NGINX, '-e', 'stderr', '-c', join(folder, 'nginx.conf')];
  await daemon(thisTest, argv, { ready: /start worker process \d/, stopSignal: 'SIGTERM' }).start();
  return `grpc://127.0.0.1:${port}`;
}

describeWith(
  ['bazel', 'g++', 'PostgreSQL', 'Redis', 'nginx', 'seaweedfs'],
  'deploy/fleet.yml behind deploy/nginx.conf',
  () => {
    test('builds with Bazel while a replica and a worker are killed', { timeout: 300_000 }, async () => {
      const { s3, env: servicesEnv } = await startFleetServices(thisTest);
      const [webPort, ...httpPorts] = [await freePort(), await freePort(), await freePort()];
      const workerKey = generateKey();
      const env = {
        KILN_PUBLIC_URL: `http://kiln.example:${webPort}`,
        KILN_PUBLIC_GRPC_URL: 'grpcs://grpc.kiln.example',
        KILN_WORKER_KEY: workerKey,
        ...servicesEnv,
      };
      const config = join(PROJECT, 'deploy/fleet.yml');
      const builderKey = await createKey(['--config', config], 'execute', { env });
      const ports = [await freePort(), await freePort()];
      const flags = ['--host', '127.0.0.1', '--limit', 'session-timeout=10s'];
      const replicas = ports.map((port, n) =>
        kiln(['server', 'start', config, '--port', String(port), '--http-port', String(httpPorts[n]), ...flags], {
          env,
        }),
      );
      await Promise.all(replicas.map((replica) => replica.printed(/is ready/)));
      const url = await startProxy(ports, { webPort, httpPorts });
      const workerArgs = ['--sandbox', 'none', '--slots', '2', '--api-key', workerKey];
      const workers = await Promise.all([1, 2].map(() => workerProcess(url, workerArgs)));

      // Four actions that wait for the test, so that both workers are sure to be busy at the kill.
      const { path, bin, cleanBuild } = await exampleWorkspace(thisTest);
      const held = gate();
      const rule = `genrule(name = "held%d" % n, srcs = [":sum"], outs = ["held%d.txt" % n], cmd = "${held.command}; $< >$@")`;
      appendFileSync(join(path, 'BUILD'), `\n[${rule} for n in range(4)]\n`);
      const bazelrc = `build --remote_executor=${url} --jobs=16 --remote_header=x-buildbuddy-api-key=${builderKey}
      build --bes_backend=${url.replace('//', `//${builderKey}@`)}\n`;
      const building = cleanBuild(bazelrc, 'test', '//...');
      await Promise.race([expect.poll(held.arrivals, { timeout: 200_000 }).toBe(4), building]);
      for (const { child } of [replicas[0], workers[0]]) child.kill('SIGKILL');
      await Promise.all([replicas[0].exited, workers[0].exited]);
      held.open();

      const actions = Object.values(await building).reduce((sum, count) => sum + count);
      expect(held.arrivals()).toBeGreaterThanOrEqual(6);
      expect(await cleanBuild(bazelrc, 'test', '//...')).toEqual({ 'remote cache hit': actions });
      expect([readFileSync(join(bin, 'held3.txt'), 'utf8'), (await run(join(bin, 'sum'))).stdout]).toEqual([
        '42\n',
        '42\n',
      ]);
      const httpUrl = `http://127.0.0.1:${httpPorts[1]}`;
      await expect
        .poll(async () => (await api({ httpUrl }, '/builds', { key: builderKey })).rows)
        .toMatchObject([{ state: 'succeeded', counts: { hits: actions, misses: 0 } }, { state: 'succeeded' }]);
      // A browser reaches the replica that is left by the public name, and is given the public gRPC address.
      const headers = {
        host: new URL(env.KILN_PUBLIC_URL).host,
        origin: env.KILN_PUBLIC_URL,
        authorization: `Bearer ${builderKey}`,
      };
      const session = await request(`http://127.0.0.1:${webPort}/api/session`, { headers });
      expect(session).toMatchObject({ status: 200, text: expect.stringContaining(env.KILN_PUBLIC_GRPC_URL) });
      expect(replicas[1].stdout).toContain(`--bes_results_url=${env.KILN_PUBLIC_URL}/invocation/`);
      expect(s3.requests.filter((request) => request.startsWith('PUT')).length).toBeGreaterThan(3);
      expect(replicas.map(({ stdout, stderr }) => stdout + stderr).join()).not.toContain('hunter2');
    });
  },
);

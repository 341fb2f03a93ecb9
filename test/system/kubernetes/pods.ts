/* Renders the Helm chart, and does for its pods what a kubelet would, with plain processes on loopback. */

import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { parseAllDocuments } from 'yaml';
import { request } from '../../support/http.ts';
import { kiln, PROJECT } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { clientProgram } from '../../support/tools.ts';

export const CHART = join(PROJECT, 'deploy/helm/kiln');

/** Runs helm on the chart. Each of `values` is a file's path, or an object. */
export async function helm(args, ...values) {
  const home = tempDir();
  const files = values.flatMap((value, index) => {
    if (typeof value === 'string') return ['--values', value];
    writeFileSync(join(home, `${index}.json`), JSON.stringify(value));
    return ['--values', join(home, `${index}.json`)];
  });
  const argv = [...args, CHART, '--namespace', 'ci', '--set', 'image.repository=kiln', ...files];
  return (await promisify(execFile)(clientProgram('helm'), argv, { env: { HOME: home } })).stdout;
}

/** Returns a function that finds a rendered resource by its kind and name. */
export async function render(...values) {
  const documents = parseAllDocuments(await helm(['template', 'kiln'], ...values)).map((document) => {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS();
  });
  return (kind, name) => documents.find((resource) => resource?.kind === kind && resource.metadata.name === name);
}

/**
 * Makes the volumes and the variables of a workload's pod, and fails as a kubelet would if one refers to nothing.
 * `secrets` has each Secret's entries by its name. Each mount becomes a temporary directory, whose path replaces the
 * mount's in the arguments and the config.
 */
export function preparePod(find, workload, secrets) {
  const { containers, volumes } = workload.spec.template.spec;
  const [container] = containers;
  const root = tempDir();
  const mounted = new RegExp(`(?:${container.volumeMounts.map(({ mountPath }) => mountPath).join('|')})/`, 'g');
  const relocate = (text) => text.replace(mounted, (path) => root + path);
  const readSecret = (name, key, optional) => {
    if (!optional && secrets[name]?.[key] === undefined) throw new Error(`the Secret ${name} has no entry ${key}`);
    return secrets[name]?.[key];
  };

  for (const { name, mountPath } of container.volumeMounts) {
    const claims = workload.spec.volumeClaimTemplates?.map(({ metadata }) => metadata) ?? [];
    const { configMap, secret } = [...volumes, ...claims].find((volume) => volume.name === name);
    const write = (file, text) => writeFileSync(join(root, mountPath, file), text);
    mkdirSync(root + mountPath, { recursive: true });
    for (const [file, text] of Object.entries(configMap ? find('ConfigMap', configMap.name).data : {})) {
      write(file, relocate(text));
    }
    if (!secret) continue;
    const items = secret.items ?? Object.keys(secrets[secret.secretName]).map((key) => ({ key, path: key }));
    for (const { key, path } of items) write(path, readSecret(secret.secretName, key));
  }
  const variables = (container.env ?? []).map(({ name, valueFrom: { secretKeyRef: reference } }) => [
    name,
    readSecret(reference.name, reference.key, reference.optional),
  ]);
  const env = { ...Object.fromEntries(variables), AWS_EC2_METADATA_DISABLED: 'true' };
  return { root, container, env, args: container.args.map(relocate) };
}

/**
 * Starts a prepared pod's command. `probe` gives the statuses of its startup, readiness and liveness probes. `ports`
 * has the real port of each rendered one that a test had to move.
 */
export function startPod({ container, env, args }, ports = {}) {
  const run = kiln(args, { env });
  const getStatus = ({ httpGet: { scheme, port: name, path } }) => {
    const { containerPort } = container.ports.find((port) => port.name === name);
    const url = `${scheme.toLowerCase()}://127.0.0.1:${ports[containerPort] ?? containerPort}${path}`;
    // A kubelet does not verify certificates.
    return request(url, { rejectUnauthorized: false }).then(
      ({ status }) => status,
      () => (run.child.exitCode === null ? 'refused' : run.stderr),
    );
  };
  const { startupProbe, readinessProbe, livenessProbe } = container;
  return Object.assign(run, { probe: () => Promise.all([startupProbe, readinessProbe, livenessProbe].map(getStatus)) });
}

import { readSystemFiles } from '../../support/system-files.ts';
import { clientProgram } from '../../support/tools.ts';
import { newUser } from './user.ts';

/** A user of a BuildStream project with these elements and files, and these settings of their own. */
export function buildStreamUser({ elements, files, settings }) {
  const user = newUser({
    ...files,
    ...Object.fromEntries(Object.entries(elements).map(([name, element]) => [name, JSON.stringify(element)])),
    'project.conf': 'name: sample\nmin-version: 2.0\n',
    'user.conf': JSON.stringify(settings),
  });
  const flags = ['--config', 'user.conf', '--no-colors', '--no-interactive'];
  return { ...user, bst: (...args) => user.run(clientProgram('buildstream', 'bst'), ...flags, ...args) };
}

export const remoteOf = ({ grpcUrl }) => ({ url: grpcUrl.replace('grpc:', 'http:'), 'instance-name': '' });

export const importOf = (path) => ({ kind: 'import', sources: [{ kind: 'local', path }] });

/**
 * A user who builds on `server`. Each of `elements` is a manual element, built in a system that has only a few of this
 * machine's programs.
 */
export async function remoteBuildStreamUser(server, { elements, files }) {
  const system = Object.entries(readSystemFiles('/bin/sh', '/bin/cat', '/bin/id', '/bin/rm', '/bin/mkdir'));
  const services = ['execution', 'storage', 'action-cache'].map((name) => [`${name}-service`, remoteOf(server)]);
  const manual = Object.entries(elements).map(([name, element]) => [
    name,
    { kind: 'manual', 'build-depends': ['system.bst'], ...element },
  ]);
  const user = buildStreamUser({
    files: { ...files, ...Object.fromEntries(system.map(([path, contents]) => [`system${path}`, contents])) },
    elements: { 'system.bst': importOf('system'), ...Object.fromEntries(manual) },
    settings: { 'remote-execution': Object.fromEntries(services) },
  });
  await user.run('chmod', '-R', '+x', 'system');
  return user;
}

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

import type { Command } from 'commander';
import { addTlsOptions } from './connection-options.ts';
import { formatExamples } from './options.ts';

const LOGIN_HELP = `
It shows an address and a code. Open the address in any browser, on this machine
or another, sign in, and approve the code. Bazel then gets short-lived tokens
from kiln-credential-helper, and Kiln's own commands use the login whenever they
are given no key. With no server, it lists your logins.`;

export function addLoginCommands(program: Command): void {
  const login = program
    .command('login')
    .description('log this machine in to a server, and print the lines for Bazel')
    .argument('[server]', "the address of the server's web UI")
    .option('--remote <address>', 'the gRPC address that Bazel will use (default: ask the server)')
    .option('--no-browser', 'do not open a browser')
    .addHelpText('after', LOGIN_HELP)
    .addHelpText(
      'after',
      formatExamples(
        'kiln login https://kiln.example.com',
        'kiln login https://kiln.example.com --server-cert ca.crt >> .bazelrc',
        'kiln login',
      ),
    )
    .action(async (server, flags) => {
      const { logIn, printLogins } = await import('./login/log-in.ts');
      await (server === undefined ? printLogins() : logIn(server, flags));
    });
  addTlsOptions(login);

  program
    .command('logout')
    .description('end the session of a login, on the server and on this machine')
    .argument('[server]', "the address of the server's web UI (default: the only one that you are logged in to)")
    .option('--force', 'forget the login even if the server cannot be told')
    .action(async (server, flags) => (await import('./login/log-out.ts')).logOut(server, flags));
}

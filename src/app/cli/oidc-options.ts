import type { Command } from 'commander';
import { CLIENT_SECRET_VARIABLE, parseOidcRoleFlag } from '../config/oidc-flags.ts';
import { parsePathFlag, repeatable } from './options.ts';

/** Adds the flags of `kiln server start` that turn on single sign-on. */
export function addOidcOptions(command: Command): void {
  command
    .option('--oidc-issuer <url>', 'let users sign in at this OpenID Connect provider; it implies --auth')
    .option('--oidc-client-id <id>', "Kiln's client id at the provider")
    .option(
      '--oidc-client-secret-file <file>',
      `a file that holds the client secret (default: the variable ${CLIENT_SECRET_VARIABLE})`,
      parsePathFlag,
    )
    .option(
      '--oidc-role <role[:scope]=who>',
      'give a role to group:NAME, email:ADDRESS, domain:NAME or everyone (repeatable; the first that matches applies)',
      repeatable(parseOidcRoleFlag),
    )
    .option('--oidc-groups-claim <claim>', "the claim that holds a user's groups (default: groups)")
    .option(
      '--oidc-name-claim <claim>',
      'the claim that names a user (default: email; with Entra, preferred_username)',
    );
}

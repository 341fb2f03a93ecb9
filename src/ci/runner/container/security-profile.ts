import { hash } from 'node:crypto';
import { buildOciSeccompProfile } from '../../../lib/linux/seccomp.ts';

/** The part of a container's configuration that decides its profile. */
export interface SecurityOptions {
  readonly root: { readonly isHost: boolean };
  readonly settings: { readonly asRoot: boolean };
  /** The system calls to take off the seccomp filter's deny list. */
  readonly allowedSyscalls: readonly string[];
}

/** What the processes of a container may do. */
export interface SecurityProfile {
  readonly capabilities: readonly string[];
  /** The OCI spec's `linux.seccomp`. */
  readonly seccomp: object;
}

/**
 * Programs such as tar and cp see that they are user 0, and then expect to set any owner and mode, and to write in a
 * read-only directory. These capabilities allow that. They reach none of the host's files: see `mountHostViews`.
 */
const FILE_CAPABILITIES = ['CAP_CHOWN', 'CAP_DAC_OVERRIDE', 'CAP_FOWNER', 'CAP_FSETID'];
/** A package manager also switches to other users. */
const USER_CAPABILITIES = ['CAP_KILL', 'CAP_SETGID', 'CAP_SETUID'];

/** Returns a container's profile. A run may become another user only in an image, where that user owns no host file. */
export function getSecurityProfile({ root, settings, allowedSyscalls }: SecurityOptions): SecurityProfile {
  return {
    capabilities: [...FILE_CAPABILITIES, ...(settings.asRoot && !root.isHost ? USER_CAPABILITIES : [])],
    seccomp: buildOciSeccompProfile(allowedSyscalls),
  };
}

/**
 * Identifies a container's profile. A restored process has the capabilities and the filter that it was saved with,
 * whatever the new container's spec says, so a snapshot may be resumed only under the same profile.
 */
export function hashSecurityProfile(options: SecurityOptions): string {
  return hash('sha256', JSON.stringify(getSecurityProfile(options)));
}

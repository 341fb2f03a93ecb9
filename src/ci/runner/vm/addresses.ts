/*
 * The network between a runner and a virtual machine. Every machine has a network namespace of its own, so these values
 * are the same for all, and stay valid in a resumed snapshot. The addresses are within slirp4netns's 10.0.2.0/24.
 */

export const GUEST_ADDRESS = '10.0.2.15';
export const GUEST_MAC = '52:54:00:00:02:0f';
/** The guest's gateway, on which the runner listens. */
export const RUNNER_ADDRESS = '10.0.2.1';
export const RUNNER_MAC = '52:54:00:00:02:01';
export const GUEST_TAP = 'guest';
export const GUEST_MTU = 65_520;
export const DNS_ADDRESS = '10.0.2.3';

/** The runner's ports: for the relay to the Kiln server, for commands' input and output, and for the host's files. */
export const RUNNER_PORTS = { relay: 1985, streams: 1986, nfs: 2049 };

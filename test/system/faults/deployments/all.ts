import { crampedMachine } from './cramped.ts';
import { fleet } from './fleet.ts';
import { roomyMachine } from './machine.ts';

export const DEPLOYMENTS = [
  { name: 'one machine', open: roomyMachine, tools: ['bazel', 'snapshots', 'bubblewrap', 'git'] },
  // What can take snapshots can mount a disk too.
  { name: 'a cramped machine', open: crampedMachine, tools: ['snapshots', 'bubblewrap'] },
  { name: 'a fleet', open: fleet, tools: ['PostgreSQL', 'Redis', 'seaweedfs', 'bubblewrap'] },
];

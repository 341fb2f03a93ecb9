export { supervise } from '../worker/programs.ts';

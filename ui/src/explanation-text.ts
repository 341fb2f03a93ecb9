/* The wording that the UI shares with `kiln explain`. */

export * from '../../src/builds/explanation-text.ts';

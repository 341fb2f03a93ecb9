/** A worker ends a log stream with this if it stops copying before the end of the action's output. */
export const LOG_CUT_NOTE = "\nkiln: the live log was cut here; the rest of the output is in the action's result\n";

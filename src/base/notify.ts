// How code that knows no logger reports something to the operator.

export type Level = 'error' | 'warn' | 'info' | 'debug' | 'trace';

/** Something that an operator should know. Notices with the same `topic` are rate-limited together. */
export type Notify = (level: Level, message: string, topic?: string) => void;

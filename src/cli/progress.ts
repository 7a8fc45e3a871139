import { SingleBar } from 'cli-progress';

export interface Progress {
  update(done: number, total: number, note: string): void;
  stop(): void;
}

/** A bar on standard error, if that is a terminal. */
export function startProgress(): Progress {
  if (!process.stderr.isTTY) return { update() {}, stop() {} };
  const bar = new SingleBar({
    format: '{bar} {percentage}%  {note}',
    barsize: 30,
    clearOnComplete: true,
    linewrap: true,
  });
  bar.start(1, 0, { note: '' });
  return {
    update(done, total, note) {
      bar.setTotal(Math.max(1, done, total));
      bar.update(done, { note });
    },
    stop: () => bar.stop(),
  };
}

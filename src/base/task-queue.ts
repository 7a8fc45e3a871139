/** Runs background tasks in order, a few at a time, with a bounded backlog. Tasks must not reject. */
export class TaskQueue {
  private readonly waiting: (() => Promise<void>)[] = [];
  private running = 0;

  constructor(
    private readonly concurrency: number,
    private readonly capacity: number,
  ) {}

  get room(): number {
    return this.capacity - this.waiting.length;
  }

  /** False if the backlog is full. */
  add(task: () => Promise<void>): boolean {
    if (this.room <= 0) return false;
    this.waiting.push(task);
    if (this.running < this.concurrency) void this.work();
    return true;
  }

  private async work(): Promise<void> {
    this.running++;
    for (let task = this.waiting.shift(); task; task = this.waiting.shift()) await task();
    this.running--;
  }
}

// Makes sure that two versions of a file never get the same `Last-Modified`.

/**
 * `Last-Modified` counts whole seconds. A version normally gets the second in which its fill started. If an earlier
 * version could have that second or a later one, it gets the second after it is stored, which no earlier version can
 * have.
 */
export class DateRegister {
  private readonly files = new Map<string, { latestSecond: number; fills: number }>();
  private prunedAt = 0;

  /** Notes the start of a fill. True if its second cannot be used. */
  begin(file: string, second: number): boolean {
    this.prune(second);
    const known = this.files.get(file);
    if (!known) {
      this.files.set(file, { latestSecond: second, fills: 1 });
      return false;
    }
    const isTaken = known.fills++ > 0 || known.latestSecond >= second;
    known.latestSecond = Math.max(known.latestSecond, second);
    return isTaken;
  }

  /** `second` is the one that the version carries, if that is not the one of its start. */
  end(file: string, second: number | undefined): void {
    const known = this.files.get(file);
    if (!known) return;
    known.fills--;
    known.latestSecond = Math.max(known.latestSecond, second ?? 0);
  }

  private prune(second: number): void {
    if (second === this.prunedAt) return;
    this.prunedAt = second;
    for (const [file, { latestSecond, fills }] of this.files)
      if (fills === 0 && latestSecond < second) this.files.delete(file);
  }
}

import { accessSync, closeSync, constants, fstatSync, mkdirSync, openSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import sonicBoom from 'sonic-boom';
import { errorCode } from '../base/errors.ts';

/** A pipe takes this much in one piece, so that the lines of several workers never mix. */
const ATOMIC_WRITE_BYTES = 4096;
const BATCH_CHARACTERS = 3500;
/** Lines beyond this are dropped: a reader that has stopped must not stop the site. */
const BACKLOG_BYTES = 8 * 1024 * 1024;
/** Closing gives the backlog up once its reader has taken nothing for this long. */
const DRAIN_SILENCE_MS = 5000;

/** Opening these fails for a socket, such as systemd's. For a file it gives a second position, and lines are overwritten. */
const STANDARD_STREAMS: ReadonlyMap<string, number> = new Map([
  ['/dev/stdout', 1],
  ['/dev/stderr', 2],
]);

export interface LineSink {
  /** The path that it writes to, if it has one. */
  readonly target?: string;
  write(line: string): void;
  /** Lets go of a file that has been rotated. */
  reopen(): void;
  /** Goes on in another file, or on standard output. Throws, and changes nothing, if that cannot be opened. */
  moveTo?(path: string | undefined): void;
  close(): Promise<void>;
}

const isPipe = (path: string): boolean => statSync(path, { throwIfNoEntry: false })?.isFIFO() ?? false;

/** Opens a pipe without waiting. If it has no reader, the descriptor is one. */
function holdPipe(path: string): number {
  try {
    return openSync(path, constants.O_WRONLY | constants.O_NONBLOCK);
  } catch (error) {
    if (errorCode(error) !== 'ENXIO') throw error;
    return openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
  }
}

function openForAppending(path: string): number {
  mkdirSync(dirname(path), { recursive: true });
  // Opening a named pipe blocks the process until the pipe has a reader.
  const held = isPipe(path) ? holdPipe(path) : undefined;
  try {
    return openSync(path, 'a');
  } finally {
    if (held !== undefined) closeSync(held);
  }
}

/** Throws if a log cannot be written there. A pipe is not opened, since closing it again would end its reader. */
export function checkLogPath(path: string): void {
  if (isPipe(path)) accessSync(path, constants.W_OK);
  else closeSync(openForAppending(path));
}

/** Lines that cannot be written are given up, or the descriptor would stay open for them. */
function endStream(stream: sonicBoom.SonicBoom): void {
  stream.once('error', () => stream.destroy()).end();
}

/** A log file, or standard output. Lines are gathered, and written once a turn of the event loop. */
export class LogFile implements LineSink {
  private fd: number;
  private stream: sonicBoom.SonicBoom;
  private batch = '';
  private scheduled = false;

  /** Throws if the file cannot be opened. With `isPostponed`, lines go to standard output until `reopen`. */
  constructor(
    private path: string | undefined,
    isPostponed = false,
  ) {
    this.fd = descriptorOf(isPostponed ? undefined : path);
    this.stream = streamTo(this.fd);
  }

  get target(): string {
    return this.path ?? '/dev/stdout';
  }

  /**
   * True for a pipe or device that is still at its path. Closing it would end its reader and lose the backlog, and a
   * write that waits for the reader would keep one of Node's four threads for each time that it was opened.
   */
  get mustStayOpen(): boolean {
    try {
      const [held, current] = [fstatSync(this.fd), this.path === undefined ? undefined : statSync(this.path)];
      return !held.isFile() && held.dev === current?.dev && held.ino === current.ino;
    } catch {
      return false;
    }
  }

  write(line: string): void {
    if (this.batch.length + line.length > BATCH_CHARACTERS) this.flush();
    this.batch += line;
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.flush();
    });
  }

  reopen(): void {
    if (this.path !== undefined && !this.mustStayOpen) this.switchTo(this.path);
  }

  moveTo(path: string | undefined): void {
    if (path !== this.path) this.switchTo(path);
  }

  async close(): Promise<void> {
    this.flush();
    const { stream } = this;
    this.write = () => {};
    await new Promise((done) => {
      const silence = setTimeout(done, DRAIN_SILENCE_MS).unref();
      stream.on('write', () => silence.refresh());
      endStream(stream.once('close', done).once('error', done));
    });
  }

  private flush(): void {
    if (this.batch !== '') this.stream.write(this.batch);
    this.batch = '';
  }

  private switchTo(path: string | undefined): void {
    const fd = descriptorOf(path);
    this.flush();
    endStream(this.stream);
    this.fd = fd;
    this.stream = streamTo(fd);
    this.path = path;
  }
}

function descriptorOf(path: string | undefined): number {
  return path === undefined ? 1 : (STANDARD_STREAMS.get(path) ?? openForAppending(path));
}

function streamTo(fd: number): sonicBoom.SonicBoom {
  // A file takes a write at once; anything else may block, and is written off the event loop.
  const sync = fstatSync(fd).isFile();
  const stream = new sonicBoom.SonicBoom({ fd, sync, maxWrite: ATOMIC_WRITE_BYTES, maxLength: BACKLOG_BYTES });
  // After an error it tries again only at a write that it accepts, and with a full backlog it would accept none.
  stream.on('drop', () => stream.write(''));
  // There is nowhere to report that the log itself cannot be written.
  return stream.on('error', () => {});
}

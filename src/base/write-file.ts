import { randomUUID } from 'node:crypto';
import fs from 'fs-extra';

/** Writes a file, with any missing folders, so that a reader sees all of it or none. */
export async function writeFileAtomically(file: string, bytes: Buffer): Promise<void> {
  const temporary = `${file}.${randomUUID()}.tmp`;
  try {
    await fs.outputFile(temporary, bytes);
    await fs.rename(temporary, file);
  } catch (error) {
    await fs.remove(temporary).catch(() => {});
    throw error;
  }
}

package demo;

import demo.Entry;
import demo.IWatcher;

/** A key-value store that tells its watchers of each change. */
interface IStore {
    /** The service-specific error of get. */
    const int ERROR_NO_SUCH_KEY = 1;

    void put(String key, String value);
    String get(String key);
    /** The entries whose keys start with the prefix, oldest first. */
    Entry[] list(String prefix);
    /** The watcher is told of changes until it dies. */
    void watch(IWatcher watcher);
}

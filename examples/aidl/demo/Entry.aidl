package demo;

parcelable Entry {
    String key;
    String value;
    /** How many changes the store had seen when this one was made. */
    long revision;
}

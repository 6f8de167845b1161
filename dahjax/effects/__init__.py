"""What is the treated arm? Effects as they are stated, and the search for one that meets a target."""
